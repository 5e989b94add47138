<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\Composer;
use Composer\IO\IOInterface;
use Composer\Plugin\PluginInterface;

/**
 * The way in that works with --no-scripts. Composer copies this file to vendor/ and may evaluate it a second time,
 * so it only loads the project's current hook.
 */
class Plugin implements PluginInterface
{
    public function activate(Composer $composer, IOInterface $io): void
    {
        if (!class_exists(Hook::class, false)) {
            $project = dirname($composer->getConfig()->getConfigSource()->getName());
            require $project . '/.pki/tufguard/composer/Hook.php';
        }
        Hook::attach($composer, $io);
    }

    public function deactivate(Composer $composer, IOInterface $io): void
    {
    }

    public function uninstall(Composer $composer, IOInterface $io): void
    {
    }
}
