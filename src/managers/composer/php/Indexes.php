<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\Cache;
use Composer\Composer;
use Composer\IO\IOInterface;
use Composer\Package\AliasPackage;
use Composer\Package\PackageInterface;
use Composer\Plugin\PrePoolCreateEvent;
use Composer\Repository\ArtifactRepository;
use Composer\Repository\ComposerRepository;
use Composer\Repository\FilterRepository;
use Composer\Repository\LockArrayRepository;
use Composer\Repository\RepositoryManager;

/** Has protected repositories take their indexes from the guard, and keeps from the solver what the guard withholds. */
final class Indexes
{
    private Composer $composer;
    private IOInterface $io;
    private Pipe $pipe;

    /** @var \SplObjectStorage<ComposerRepository, bool> Whether each repository that was asked about is protected. */
    private \SplObjectStorage $known;

    private bool $denies = false;

    public function __construct(Composer $composer, IOInterface $io, Pipe $pipe)
    {
        $this->composer = $composer;
        $this->io = $io;
        $this->pipe = $pipe;
        $this->known = new \SplObjectStorage();
    }

    /** @return array<int, ComposerRepository> By their place in the repository manager. */
    public function remote(): array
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

    /** @return array<int, ComposerRepository> */
    public function unknown(): array
    {
        return array_filter($this->remote(), fn (object $each): bool => !isset($this->known[$each]));
    }

    /** Replaces each protected repository with one that has read nothing yet, has no cache, and asks the guard. */
    public function guard(): void
    {
        $fresh = $this->unknown();
        $urls = array_values(array_map(static fn ($each): string => $each->getRepoConfig()['url'], $fresh));
        // Without Node any of them may be protected. The command then fails if it reads one, and not before.
        $answer = $this->pipe->isAvailable()
            ? $this->pipe->call(['op' => 'protected', 'urls' => $urls])
            : ['protected' => array_fill(0, count($urls), true), 'denies' => false];
        $this->denies = $answer['denies'];

        $manager = $this->composer->getRepositoryManager();
        $all = $manager->getRepositories();
        foreach (array_combine(array_keys($fresh), $answer['protected']) as $key => $isProtected) {
            $repository = $isProtected ? $this->guarded($fresh[$key]) : $fresh[$key];
            $this->known[$repository] = $isProtected;
            if ($all[$key] instanceof FilterRepository) {
                Internals::set($all[$key], FilterRepository::class, 'repo', $repository);
            } else {
                $all[$key] = $repository;
            }
        }
        Internals::set($manager, RepositoryManager::class, 'repositories', $all);
    }

    public function beforeSolving(PrePoolCreateEvent $event): void
    {
        $packages = $this->denies ? $this->withoutDenied($event) : $event->getPackages();
        if (!Picks::install([$this, 'unsignedAmong'])) {
            $unsigned = $this->unsignedAmong($packages);
            $packages = array_filter($packages, static fn ($each) => !in_array(self::real($each), $unsigned, true));
        }
        $event->setPackages($packages);
    }

    /**
     * @param PackageInterface[] $packages
     * @param bool $arePicked Whether the solver chose them, so that the user misses them.
     * @return PackageInterface[] Those of protected repositories whose archive is not signed.
     */
    public function unsignedAmong(array $packages, bool $arePicked = false): array
    {
        [$candidates, $asked] = [[], []];
        foreach ($packages as $package) {
            $repository = $package->getRepository();
            $hasArchive = $package->getDistType() && $package->getType() !== 'metapackage';
            $isProtected = $repository && ($this->known[$repository] ?? false);
            if ($hasArchive && $isProtected && !$package instanceof AliasPackage) {
                $candidates[] = $package;
                $asked[] = [$repository->getRepoConfig()['url'], $package->getName(), $package->getVersion()];
            }
        }
        $answers = $asked ? $this->pipe->call(['op' => 'unsigned', 'packages' => $asked, 'picked' => $arePicked]) : [];
        return array_intersect_key($candidates, array_filter($answers));
    }

    /**
     * For unprotected repositories, whose indexes the guard never sees.
     *
     * @return PackageInterface[]
     */
    private function withoutDenied(PrePoolCreateEvent $event): array
    {
        $packages = $event->getPackages();
        $candidates = [];
        foreach (array_map([self::class, 'real'], $packages) as $key => $real) {
            $isFixed = $real->getRepository() instanceof LockArrayRepository
                || $event->getRequest()->isFixedPackage($real);
            $isOwn = $real->getDistType() === 'path' || $real->getRepository() instanceof ArtifactRepository;
            if (!$isFixed && !$isOwn && strpos($real->getName(), '/') !== false) {
                $candidates[$key] = [$real->getName(), $real->getVersion()];
            }
        }
        $denied = $this->pipe->call(['op' => 'denied', 'packages' => array_values($candidates)]);
        return array_diff_key($packages, array_filter(array_combine(array_keys($candidates), $denied)));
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

    private static function real(PackageInterface $package): PackageInterface
    {
        return $package instanceof AliasPackage ? $package->getAliasOf() : $package;
    }
}
