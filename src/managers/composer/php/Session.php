<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\Composer;
use Composer\DependencyResolver\Operation\OperationInterface;
use Composer\Downloader\DownloadManager;
use Composer\EventDispatcher\EventSubscriberInterface;
use Composer\Installer;
use Composer\Installer\InstallerEvent;
use Composer\Installer\PackageEvent;
use Composer\IO\IOInterface;
use Composer\Package\AliasPackage;
use Composer\Plugin\CommandEvent;
use Composer\Plugin\PostFileDownloadEvent;
use Composer\Plugin\PreCommandRunEvent;
use Composer\Plugin\PreFileDownloadEvent;
use Composer\Plugin\PrePoolCreateEvent;
use Composer\Repository\ComposerRepository;
use Composer\Script\Event;

/** Takes the events of one Composer instance to the guard. A command that fetches nothing never starts Node. */
final class Session implements EventSubscriberInterface
{
    /** Commands that read indexes and install nothing. */
    private const READING = ['show', 'outdated', 'audit', 'prohibits', 'archive'];
    private const FIRST = PHP_INT_MAX;
    private const LAST = -PHP_INT_MAX;

    private Composer $composer;
    private IOInterface $io;
    private Pipe $pipe;
    private Archives $archives;
    private Indexes $indexes;
    private Vendor $vendor;

    private bool $opened = false;
    private bool $idleWithoutNode = false;
    private bool $lockChecked = false;
    private bool $underWay = false;

    public function __construct(Composer $composer, IOInterface $io, Pipe $pipe)
    {
        $this->composer = $composer;
        $this->io = $io;
        $this->pipe = $pipe;
        $this->archives = new Archives($composer, $io, $pipe);
        $this->indexes = new Indexes($composer, $io, $pipe);
        $this->vendor = new Vendor($composer, $pipe);
        $composer->getEventDispatcher()->addSubscriber($this);
        register_shutdown_function([$this, 'onExit']);
    }

    /** @return array<string, array{string, int}> */
    public static function getSubscribedEvents(): array
    {
        return [
            'pre-command-run' => ['beforeCommand', self::LAST],
            'command' => ['beforeCommand', self::LAST],
            'pre-install-cmd' => ['begin', self::LAST],
            'pre-update-cmd' => ['begin', self::LAST],
            'pre-pool-create' => ['beforeSolving', self::LAST],
            'pre-operations-exec' => ['beforeOperations', self::FIRST],
            'pre-file-download' => ['beforeDownload', self::LAST],
            'post-file-download' => ['afterDownload', self::FIRST],
            'pre-package-install' => ['beforeInstall', self::FIRST],
            'pre-package-update' => ['beforeInstall', self::FIRST],
            'post-package-install' => ['afterInstall', self::FIRST],
            'post-package-update' => ['afterInstall', self::FIRST],
            'pre-autoload-dump' => ['beforeAutoloader', self::LAST],
            'post-install-cmd' => ['finish', self::LAST],
            'post-update-cmd' => ['finish', self::LAST],
        ];
    }

    /** @param PreCommandRunEvent|CommandEvent $event */
    public function beforeCommand(object $event): void
    {
        $command = $event instanceof CommandEvent ? $event->getCommandName() : $event->getCommand();
        if ($command === 'update' && !$event->getInput()->getArgument('packages')) {
            $this->guardRepositories('resolve');
        } elseif (in_array($command, ['require', 'update', 'remove'], true)) {
            $this->guardRepositories('install');
        } elseif (in_array($command, self::READING, true) && ($command !== 'audit' || $this->pipe->isAvailable())) {
            $this->guardRepositories('none');
        }
    }

    public function begin(Event $event): void
    {
        $resolving = $event->getName() === 'pre-update-cmd';
        // Composer 2.10 reads indexes during an install too, for their lists of blocked packages.
        if (!$resolving && !$this->pipe->isAvailable()) {
            return;
        }
        $this->guardRepositories($resolving ? 'resolve' : 'install');
        $this->opened();
        // The script and the plugin both get here.
        [$isFirst, $this->underWay] = [!$this->underWay, true];
        if ($isFirst && Vendor::isWritten()) {
            $this->vendor->prepare();
        }
    }

    public function beforeSolving(PrePoolCreateEvent $event): void
    {
        $this->indexes->beforeSolving($event);
    }

    public function beforeOperations(InstallerEvent $event): void
    {
        $this->checkLock($event->isDevMode(), $event->getTransaction()->getOperations());
        if ($event->isExecutingOperations() && Vendor::isWritten()) {
            $locked = $this->composer->getLocker()->getLockedRepository($event->isDevMode());
            $this->vendor->renewCommands($locked->getPackages());
        }
    }

    /** On a fresh clone with --no-scripts, the first that this session sees is the plugin's own installation. */
    public function afterInstall(PackageEvent $event): void
    {
        if (!$this->lockChecked && $this->composer->getLocker()->isLocked()) {
            $this->checkLock($event->isDevMode(), $event->getOperations());
        }
    }

    public function beforeDownload(PreFileDownloadEvent $event): void
    {
        if ($event->getType() === 'package') {
            $this->opened()->beforeDownload($event);
        }
    }

    public function afterDownload(PostFileDownloadEvent $event): void
    {
        if ($event->getType() === 'package') {
            $this->opened()->afterDownload($event);
        }
    }

    public function beforeInstall(PackageEvent $event): void
    {
        $this->opened()->beforeInstall($event->getOperation());
    }

    public function beforeAutoloader(): void
    {
        $this->vendor->nameAutoloader();
    }

    public function finish(Event $event): void
    {
        // `update --no-install` writes a lockfile and runs no operations.
        if (!$this->lockChecked) {
            $this->checkLock($event->isDevMode(), []);
        }
        if ($this->idleWithoutNode) {
            $this->io->writeErrorRaw('tufguard: nothing was installed, and nothing verified: there is no Node here.');
            return;
        }
        $this->underWay = false;
        $places = Vendor::isWritten() ? $this->vendor->places() : null;
        $since = $_SERVER['REQUEST_TIME_FLOAT'] * 1000;
        $this->pipe->call(['op' => 'finish', 'succeeded' => true, 'places' => $places, 'since' => $since]);
    }

    public function onExit(): void
    {
        try {
            if ($this->underWay) {
                $this->pipe->call(['op' => 'finish', 'succeeded' => false]);
            }
        } catch (\LogicException $failure) {
            // The run has failed already, and said why.
        }
    }

    /** @param OperationInterface[] $operations */
    private function checkLock(bool $withDev, array $operations): void
    {
        $installer = Internals::caller(Installer::class);
        $isFrozen = $installer !== null && !Internals::get($installer, Installer::class, 'update');
        if ($isFrozen && !array_filter($operations, [Archives::class, 'incoming']) && !$this->pipe->isAvailable()) {
            $this->lockChecked = $this->idleWithoutNode = true;
            return;
        }
        $locked = array_filter(
            $this->composer->getLocker()->getLockedRepository($withDev)->getPackages(),
            static fn (object $each): bool => !$each instanceof AliasPackage
        );
        $this->opened()->admit($locked, $operations, $isFrozen);
        $this->lockChecked = true;
        $preferSource = Internals::get($this->composer->getDownloadManager(), DownloadManager::class, 'preferSource');
        if ($this->archives->hideSources($operations) > 0 && $preferSource) {
            $this->io->writeErrorRaw('tufguard: signed packages come from their archives, as git cannot be verified.');
        }
    }

    private function opened(): Archives
    {
        if (!$this->opened) {
            $this->open('none');
        }
        return $this->archives;
    }

    private function open(string $intent): void
    {
        $config = $this->composer->getConfig();
        $repositories = array_map(
            static fn (ComposerRepository $each): array => ['type' => 'composer'] + $each->getRepoConfig(),
            array_values($this->indexes->remote())
        );
        $this->pipe->send([
            'op' => 'open',
            'protocol' => 1,
            'manifest' => $config->getConfigSource()->getName(),
            'home' => $config->get('home'),
            'repositories' => $repositories,
            'logins' => $this->io->getAuthentications(),
            'ssl' => $this->composer->getLoop()->getHttpDownloader()->getOptions()['ssl'] ?? [],
            'intent' => $intent,
        ]);
        $this->opened = true;
    }

    private function guardRepositories(string $intent): void
    {
        if ($this->opened && !$this->indexes->unknown()) {
            return;
        }
        if ($this->pipe->isAvailable()) {
            $this->open($intent);
        }
        $this->indexes->guard();
    }
}
