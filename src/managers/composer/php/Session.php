<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\Cache;
use Composer\Composer;
use Composer\DependencyResolver\Operation\OperationInterface;
use Composer\Downloader\DownloadManager;
use Composer\EventDispatcher\EventSubscriberInterface;
use Composer\Installer\InstallerEvent;
use Composer\Installer\PackageEvent;
use Composer\IO\IOInterface;
use Composer\Package\AliasPackage;
use Composer\Plugin\CommandEvent;
use Composer\Plugin\PostFileDownloadEvent;
use Composer\Plugin\PreCommandRunEvent;
use Composer\Plugin\PreFileDownloadEvent;
use Composer\Plugin\PrePoolCreateEvent;
use Composer\Repository\ArtifactRepository;
use Composer\Repository\ComposerRepository;
use Composer\Repository\FilterRepository;
use Composer\Repository\LockArrayRepository;
use Composer\Repository\RepositoryInterface;
use Composer\Repository\RepositoryManager;
use Composer\Script\Event;

/** Takes the events of one Composer instance to the guard. A command that fetches nothing never starts Node. */
final class Session implements EventSubscriberInterface
{
    /** Commands that read indexes outside an update, or in a dry run of one. */
    private const READING = ['require', 'update', 'remove', 'show', 'outdated', 'audit', 'prohibits', 'archive'];
    private const FIRST = PHP_INT_MAX;
    private const LAST = -PHP_INT_MAX;

    private Composer $composer;
    private IOInterface $io;
    private Pipe $pipe;
    private Archives $archives;

    /** @var \SplObjectStorage<RepositoryInterface, true> Repositories that the guard was asked about. */
    private \SplObjectStorage $known;

    private bool $opened = false;
    private bool $denies = false;
    private bool $lockChecked = false;
    private bool $resolving = false;

    public function __construct(Composer $composer, IOInterface $io, Pipe $pipe)
    {
        $this->composer = $composer;
        $this->io = $io;
        $this->pipe = $pipe;
        $this->archives = new Archives($composer, $io, $pipe);
        $this->known = new \SplObjectStorage();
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
            'post-install-cmd' => ['finish', self::LAST],
            'post-update-cmd' => ['finish', self::LAST],
        ];
    }

    /** @param PreCommandRunEvent|CommandEvent $event */
    public function beforeCommand(object $event): void
    {
        $command = $event instanceof CommandEvent ? $event->getCommandName() : $event->getCommand();
        if (in_array($command, self::READING, true)) {
            $this->guardRepositories(in_array($command, ['require', 'update'], true) ? 'resolve' : 'none');
        }
    }

    public function begin(Event $event): void
    {
        $this->resolving = $event->getName() === 'pre-update-cmd';
        // Composer 2.10 reads indexes during an install too, for their lists of blocked packages.
        $this->guardRepositories($this->resolving ? 'resolve' : 'install');
    }

    /** Keeps denied versions of unprotected repositories, whose indexes the guard never sees, from the solver. */
    public function beforeSolving(PrePoolCreateEvent $event): void
    {
        if (!$this->denies) {
            return;
        }
        $packages = $event->getPackages();
        $candidates = [];
        foreach ($packages as $key => $package) {
            $real = $package instanceof AliasPackage ? $package->getAliasOf() : $package;
            $isFixed = $real->getRepository() instanceof LockArrayRepository
                || $event->getRequest()->isFixedPackage($real);
            $isOwn = $real->getDistType() === 'path' || $real->getRepository() instanceof ArtifactRepository;
            if (!$isFixed && !$isOwn && strpos($real->getName(), '/') !== false) {
                $candidates[$key] = [$real->getName(), $real->getVersion()];
            }
        }
        $denied = $this->pipe->call(['op' => 'denied', 'packages' => array_values($candidates)]);
        $event->setPackages(array_diff_key($packages, array_filter(array_combine(array_keys($candidates), $denied))));
    }

    public function beforeOperations(InstallerEvent $event): void
    {
        $this->checkLock($event->isDevMode(), $event->getTransaction()->getOperations());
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

    public function finish(Event $event): void
    {
        // `update --no-install` writes a lockfile and runs no operations.
        if (!$this->lockChecked) {
            $this->checkLock($event->isDevMode(), null);
        }
        $this->pipe->call(['op' => 'finish', 'succeeded' => true]);
    }

    public function onExit(): void
    {
        try {
            if ($this->resolving) {
                $this->pipe->call(['op' => 'finish', 'succeeded' => false]);
            }
        } catch (\LogicException $failure) {
            // The run has failed already, and said why.
        }
    }

    /** @param OperationInterface[]|null $operations Null if vendor/ is not to follow the lockfile. */
    private function checkLock(bool $withDev, ?array $operations): void
    {
        $this->resolving = false;
        $real = static fn (RepositoryInterface $repository): array => array_filter(
            $repository->getPackages(),
            static fn (object $each): bool => !$each instanceof AliasPackage
        );
        $locked = $real($this->composer->getLocker()->getLockedRepository($withDev));
        $installed = $operations === null ? [] : $real($this->composer->getRepositoryManager()->getLocalRepository());
        $this->opened()->admit($locked, $installed, $operations ?? []);
        $this->lockChecked = true;
        $preferSource = Internals::get($this->composer->getDownloadManager(), DownloadManager::class, 'preferSource');
        if ($this->archives->hideSources($operations ?? []) > 0 && $preferSource) {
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
            array_values($this->remoteRepositories())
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

    /** Replaces each protected repository with one that has read nothing yet, has no cache, and asks the guard. */
    private function guardRepositories(string $intent): void
    {
        $fresh = array_filter($this->remoteRepositories(), fn (object $each): bool => !isset($this->known[$each]));
        if ($this->opened && !$fresh) {
            return;
        }
        $this->open($intent);
        $urls = array_map(static fn (ComposerRepository $each): string => $each->getRepoConfig()['url'], $fresh);
        $answer = $this->pipe->call(['op' => 'protected', 'urls' => array_values($urls)]);
        $this->denies = $answer['denies'];

        $manager = $this->composer->getRepositoryManager();
        $all = $manager->getRepositories();
        foreach (array_combine(array_keys($fresh), $answer['protected']) as $key => $isProtected) {
            $repository = $isProtected ? $this->guarded($fresh[$key]) : $fresh[$key];
            $this->known[$repository] = true;
            if ($all[$key] instanceof FilterRepository) {
                Internals::set($all[$key], FilterRepository::class, 'repo', $repository);
            } else {
                $all[$key] = $repository;
            }
        }
        Internals::set($manager, RepositoryManager::class, 'repositories', $all);
    }

    private function guarded(ComposerRepository $original): ComposerRepository
    {
        $entry = $original->getRepoConfig();
        $config = $this->composer->getConfig();
        $direct = $this->composer->getLoop()->getHttpDownloader();
        $downloader = new Downloader($this->io, $config, $direct, $this->pipe, $entry['url']);
        $dispatcher = $this->composer->getEventDispatcher();
        $repository = new ComposerRepository($entry, $this->io, $config, $downloader, $dispatcher);
        // Composer takes this path, on any system, for a cache that is switched off.
        Internals::set($repository, ComposerRepository::class, 'cache', new Cache($this->io, '/dev/null'));
        return $repository;
    }

    /** @return array<int, ComposerRepository> By their place in the repository manager. */
    private function remoteRepositories(): array
    {
        $found = [];
        foreach ($this->composer->getRepositoryManager()->getRepositories() as $key => $repository) {
            $inner = $repository instanceof FilterRepository ? $repository->getRepository() : $repository;
            if ($inner instanceof ComposerRepository) {
                $found[$key] = $inner;
            }
        }
        return $found;
    }
}
