<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\Composer;
use Composer\EventDispatcher\Event;
use Composer\IO\IOInterface;
use Composer\Plugin\CommandEvent;
use Composer\Plugin\PluginInterface;
use Composer\Script\Event as ScriptEvent;

/**
 * Attaches one session to a Composer instance, whether the plugin or the project's script gets here first.
 * This file keeps to the syntax of PHP 7.0, so that an older PHP or Composer is told what is wrong.
 */
final class Hook
{
    /** @var array<int, Session> By the instance's id. `composer require` makes a second instance. */
    private static $sessions = [];

    /** @var Pipe|null */
    private static $pipe = null;

    /** The project's script: the way in on a fresh clone, and with --no-plugins. */
    public static function run(Event $event)
    {
        self::checkVersions();
        if ($event instanceof ScriptEvent) {
            self::attach($event->getComposer(), $event->getIO())->begin($event);
        } elseif ($event instanceof CommandEvent) {
            // This event has neither the instance nor its terminal, but the dispatcher has.
            $class = \Composer\EventDispatcher\EventDispatcher::class;
            $dispatcher = Internals::caller($class);
            $io = Internals::get($dispatcher, $class, 'io');
            self::attach(Internals::get($dispatcher, $class, 'composer'), $io)->beforeCommand($event);
        }
    }

    public static function attach(Composer $composer, IOInterface $io): Session
    {
        self::checkVersions();
        if (self::$pipe === null) {
            foreach (['Archives', 'Curl', 'Downloader', 'Indexes', 'Picks', 'Pipe', 'Session', 'Vendor'] as $class) {
                require_once __DIR__ . "/$class.php";
            }
            self::$pipe = new Pipe($io, dirname(__DIR__) . '/guard.cjs', $composer->getConfig()->get('bin-dir'));
        }
        $id = spl_object_id($composer);
        return self::$sessions[$id] = self::$sessions[$id] ?? new Session($composer, $io, self::$pipe);
    }

    private static function checkVersions()
    {
        $api = PluginInterface::PLUGIN_API_VERSION;
        if (PHP_VERSION_ID < 70400 || version_compare($api, '2.2', '<') || version_compare($api, '3', '>=')) {
            throw new \DomainException(
                'tufguard cannot protect Composer ' . Composer::VERSION . ' on PHP ' . PHP_VERSION
                . ' (MANAGER_UNSUPPORTED). Use Composer 2.2 or a later 2.x, on PHP 7.4 or later.'
            );
        }
        require_once __DIR__ . '/Internals.php';
    }
}
