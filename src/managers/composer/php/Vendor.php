<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\Composer;
use Composer\Installer;
use Composer\Package\AliasPackage;
use Composer\Package\PackageInterface;

/** Tells the tree gate where packages are, which only Composer and its installer plugins know. */
final class Vendor
{
    private Composer $composer;
    private Pipe $pipe;

    public function __construct(Composer $composer, Pipe $pipe)
    {
        $this->composer = $composer;
        $this->pipe = $pipe;
    }

    /** False in `update --no-install` and `install --download-only`. */
    public static function isWritten(): bool
    {
        $installer = Internals::caller(Installer::class);
        $is = static fn (string $name): bool =>
            property_exists(Installer::class, $name) && Internals::get($installer, Installer::class, $name);
        return $installer === null || ($is('install') && !$is('downloadOnly'));
    }

    /** Makes Composer forget each package that is not as signed, so that it installs that one afresh. */
    public function prepare(): void
    {
        $bad = $this->pipe->call(['op' => 'prepare', 'places' => $this->places()]);
        $repository = $this->composer->getRepositoryManager()->getLocalRepository();
        foreach ($repository->getPackages() as $package) {
            if (in_array($package->getName(), $bad, true)) {
                $repository->removePackage($package);
            }
        }
    }

    /**
     * Composer keeps whatever file has a command's name, so each is written afresh. A bin-dir outside vendor/ may hold
     * the project's own files, and is left, as is one that is mounted read-only.
     *
     * @param PackageInterface[] $locked
     */
    public function renewCommands(array $locked): void
    {
        $config = $this->composer->getConfig();
        [$bin, $vendor] = [realpath($config->get('bin-dir')), realpath($config->get('vendor-dir'))];
        if (!$bin || !$vendor || strpos($bin, $vendor . DIRECTORY_SEPARATOR) !== 0 || !is_writable($bin)) {
            return;
        }
        [$names, $owners] = [[], []];
        foreach ($locked as $package) {
            foreach (array_map('basename', $package->getBinaries()) as $name) {
                // Of two packages with one command, the first keeps it. Composer's proxy holds that one's path.
                $proxy = is_file("$bin/$name") ? (string) @file_get_contents("$bin/$name", false, null, 0, 8192) : '';
                if (preg_match('{/' . preg_quote($package->getName()) . "[/']}i", $proxy)) {
                    $owners[$package->getName()] = true;
                }
                $names[] = $name;
            }
        }
        foreach ($names as $name) {
            foreach (["$bin/$name", "$bin/$name.bat"] as $file) {
                if (is_file($file) || is_link($file)) {
                    unlink($file);
                }
            }
        }
        $installed = $this->composer->getRepositoryManager()->getLocalRepository()->getCanonicalPackages();
        $first = array_filter($installed, static fn ($package): bool => isset($owners[$package->getName()]));
        foreach ([...$first, ...$installed] as $package) {
            $this->composer->getInstallationManager()->ensureBinariesPresence($package);
        }
    }

    /**
     * Composer ends its autoloader's class names as the old autoloader does, or from 2.6 with the lockfile's
     * content-hash, and writes either into PHP code as it is.
     */
    public function nameAutoloader(): void
    {
        [$config, $locker] = [$this->composer->getConfig(), $this->composer->getLocker()];
        $file = $config->get('vendor-dir') . '/autoload.php';
        preg_match('{ComposerAutoloaderInit([^:\s]+)::}', is_readable($file) ? file_get_contents($file) : '', $old);
        try {
            $hash = $locker->isLocked() ? $locker->getLockData()['content-hash'] ?? '' : '';
        } catch (\Exception $unreadable) {
            // Composer says so itself if it needs the lockfile.
            $hash = '';
        }
        $text = ($old[1] ?? '') . (is_scalar($hash) ? $hash : '');
        if (preg_match('{\W}', $text) && (string) $config->get('autoloader-suffix') === '') {
            $config->merge(['config' => ['autoloader-suffix' => md5($text)]]);
        }
    }

    /** @return array<string, mixed> */
    public function places(): array
    {
        $installers = $this->composer->getInstallationManager();
        $paths = [];
        foreach ($this->composer->getRepositoryManager()->getLocalRepository()->getPackages() as $package) {
            if (!$package instanceof AliasPackage) {
                $paths[$package->getName()] = (string) $installers->getInstallPath($package);
            }
        }
        $config = $this->composer->getConfig();
        return ['vendor' => $config->get('vendor-dir'), 'bin' => $config->get('bin-dir'), 'paths' => (object) $paths];
    }
}
