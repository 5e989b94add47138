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
            $hook = dirname($composer->getConfig()->getConfigSource()->getName()) . '/.pki/tufguard/composer/Hook.php';
            if (!is_file($hook)) {
                throw new \DomainException(
                    "tufguard cannot verify this project: $hook is missing (CONFIG_NO_HOOK). "
                    . 'Copy .pki/ along with composer.json, or restore it from version control.'
                );
            }
            require $hook;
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
