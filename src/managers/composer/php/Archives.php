<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\Cache;
use Composer\Composer;
use Composer\Config;
use Composer\DependencyResolver\Operation\InstallOperation;
use Composer\DependencyResolver\Operation\OperationInterface;
use Composer\DependencyResolver\Operation\UpdateOperation;
use Composer\IO\IOInterface;
use Composer\Package\Dumper\ArrayDumper;
use Composer\Package\Loader\ArrayLoader;
use Composer\Package\Package;
use Composer\Package\PackageInterface;
use Composer\Plugin\PostFileDownloadEvent;
use Composer\Plugin\PreFileDownloadEvent;
use Composer\Util\HttpDownloader;

/** Shows the guard each package before it is fetched, and each signed archive before it is unpacked. */
final class Archives
{
    private Config $config;
    private HttpDownloader $http;
    private IOInterface $io;
    private Pipe $pipe;

    /** @var array<string, true> Names and versions that passed the lock gate. */
    private array $admitted = [];

    /** @var array<string, array{length?: int, cacheKey?: string, url?: string}> Those with a signed archive. */
    private array $signed = [];

    /** @var \SplObjectStorage<PackageInterface, true> Packages whose downloaded file the guard has seen. */
    private \SplObjectStorage $checked;

    /** @var array<string, string> */
    private array $hiddenSources = [];

    /** @var array<string, array{mixed[], ?string}> A package's own transport options and checksum. */
    private array $originals = [];

    public function __construct(Composer $composer, IOInterface $io, Pipe $pipe)
    {
        $this->config = $composer->getConfig();
        $this->http = $composer->getLoop()->getHttpDownloader();
        $this->io = $io;
        $this->pipe = $pipe;
        $this->checked = new \SplObjectStorage();
    }

    /**
     * The lock gate.
     *
     * @param PackageInterface[] $packages Without aliases.
     * @param OperationInterface[] $operations What Composer will change in vendor/.
     * @param bool $isFrozen Whether the lockfile is installed as it is.
     */
    public function admit(array $packages, array $operations = [], bool $isFrozen = false): void
    {
        $dumped = array_values(array_map([new ArrayDumper(), 'dump'], $packages));
        $request = ['op' => 'lock', 'packages' => $dumped, 'frozen' => $isFrozen];
        ['archives' => $signed, 'local' => $local] = $this->pipe->call($request);
        $this->signed = $signed + $this->signed;
        foreach (array_filter(array_map([self::class, 'incoming'], $operations)) as $package) {
            if (isset($local[$package->getName()]) && $package instanceof Package) {
                self::describe($package, $local[$package->getName()]);
            }
        }
        foreach ($packages as $package) {
            $this->admitted[self::target($package)] = true;
        }
        // Now, while no transfer is in flight.
        Curl::install($this->http, $this->io, $this->config, [$this, 'afterCutOff']);
    }

    /**
     * Leaves Composer no choice but the archive, so that it neither prefers git nor falls back to it.
     *
     * @param OperationInterface[] $operations
     * @return int How many packages lost that choice.
     */
    public function hideSources(array $operations): int
    {
        foreach ($operations as $operation) {
            $package = self::incoming($operation);
            $type = $package instanceof Package ? $package->getSourceType() : null;
            if (!$type || !isset($this->signed[self::target($package)]['length'])) {
                continue;
            }
            // An archive would replace a checkout, with any work in it. That update is refused instead.
            $previous = $operation instanceof UpdateOperation ? $operation->getInitialPackage() : null;
            if ($previous && $previous->getInstallationSource() === 'source') {
                $this->pipe->call(['op' => 'bypassed', 'target' => self::target($package), 'how' => $type]);
            }
            $this->hiddenSources[self::target($package)] = $type;
            $package->setSourceType(null);
        }
        return count($this->hiddenSources);
    }

    public function beforeDownload(PreFileDownloadEvent $event): void
    {
        $package = $event->getContext();
        $limits = $this->limitsOf($package);
        if (isset($limits['url'])) {
            $event->setProcessedUrl($limits['url']);
        }
        if (!isset($limits['length']) || !$package instanceof Package) {
            return;
        }
        // Composer has made its choice by now, and installed.json must name the source as the lockfile does.
        $this->showSource($package);
        $options = $package->getTransportOptions();
        $this->originals[self::target($package)] ??= [$options, $package->getDistSha1Checksum()];
        // Composer counts the bytes on the wire, where gzip makes a zip longer, and those of a redirect's page too.
        $size = $limits['length'] + intdiv($limits['length'], 8) + 65536;
        $bound = ['max_file_size' => $size, 'tufguard' => ['target' => self::target($package)]];
        $package->setTransportOptions($bound + $options);
        // The signed hashes are stronger, and the guard's refusal says more than Composer's.
        $package->setDistSha1Checksum(null);
        $event->setCustomCacheKey($limits['cacheKey']);
    }

    public function afterDownload(PostFileDownloadEvent $event): void
    {
        $package = $event->getContext();
        $limits = $this->limitsOf($package);
        if ($limits === null) {
            return;
        }
        $target = self::target($package);
        if (isset($this->originals[$target]) && $package instanceof Package) {
            $package->setTransportOptions($this->originals[$target][0]);
            $package->setDistSha1Checksum($this->originals[$target][1]);
        }
        $file = realpath((string) $event->getFileName()) ?: $event->getFileName();
        try {
            $this->pipe->call(['op' => 'archive', 'target' => $target, 'file' => $file, 'url' => $event->getUrl()]);
        } catch (\LogicException $refusal) {
            // Composer has cached the file already, and would offer it for ever.
            $cache = new Cache($this->io, $this->config->get('cache-files-dir'), 'a-z0-9_./');
            $cache->remove($package->getName() . '/' . sha1($limits['cacheKey'] ?? '') . '.' . $package->getDistType());
            throw $refusal;
        }
        $this->checked[$package] = true;
    }

    /** @param mixed[] $options */
    public function afterCutOff(array $options, string $url): void
    {
        try {
            if (isset($options['tufguard']['target'])) {
                $this->pipe->call(['op' => 'oversized', 'target' => $options['tufguard']['target'], 'url' => $url]);
            }
        } catch (\LogicException $refusal) {
            // It is printed, and Composer has failed the download already.
        }
    }

    /** The last moment before a package's files go into vendor/. */
    public function beforeInstall(OperationInterface $operation): void
    {
        $package = self::incoming($operation);
        if ($package === null || $this->limitsOf($package) === null) {
            return;
        }
        $this->showSource($package);
        $origin = $package->getInstallationSource();
        // Without an origin, the package's installer has fetched nothing, as for a Symfony pack.
        if ($origin === null || ($origin === 'dist' && isset($this->checked[$package]))) {
            return;
        }
        $how = $origin === 'dist' ? "a \"{$package->getDistType()}\" download" : (string) $package->getSourceType();
        $this->pipe->call(['op' => 'bypassed', 'target' => self::target($package), 'how' => $how]);
    }

    /**
     * Null for a package without a signed archive. `composer reinstall` and `status` fetch packages that no lock gate
     * has seen, so those meet it here.
     *
     * @return array{length?: int, cacheKey?: string, url?: string}|null
     */
    private function limitsOf(PackageInterface $package): ?array
    {
        if (!isset($this->admitted[self::target($package)])) {
            $this->admit([$package]);
        }
        return $this->signed[self::target($package)] ?? null;
    }

    private function showSource(PackageInterface $package): void
    {
        if (isset($this->hiddenSources[self::target($package)]) && $package instanceof Package) {
            $package->setSourceType($this->hiddenSources[self::target($package)]);
        }
    }

    /**
     * Gives a path repository's package the fields that its folder has now.
     *
     * @param array<string, mixed> $fields
     */
    private static function describe(Package $package, array $fields): void
    {
        $own = (new ArrayLoader())->load(['name' => $package->getName(), 'version' => '1.0.0'] + $fields);
        $package->setType($own->getType());
        $package->setAutoload($own->getAutoload());
        $package->setBinaries($own->getBinaries());
        $package->setIncludePaths($own->getIncludePaths());
        $package->setTargetDir($own->getTargetDir());
        $package->setExtra($own->getExtra());
    }

    public static function incoming(OperationInterface $operation): ?PackageInterface
    {
        if ($operation instanceof UpdateOperation) {
            return $operation->getTargetPackage();
        }
        return $operation instanceof InstallOperation ? $operation->getPackage() : null;
    }

    private static function target(PackageInterface $package): string
    {
        return $package->getName() . '/' . $package->getVersion();
    }
}
