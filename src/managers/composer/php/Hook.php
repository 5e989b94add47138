<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\Composer;
use Composer\IO\IOInterface;
use Composer\Script\Event;

/** Attaches one session to a Composer instance, whether the plugin or the project's script gets here first. */
final class Hook
{
    /** @var array<int, Session> By the instance's id. `composer require` makes a second instance. */
    private static array $sessions = [];

    private static ?Pipe $pipe = null;

    /** The pre-install-cmd and pre-update-cmd script: the way in on a fresh clone, and with --no-plugins. */
    public static function run(Event $event): void
    {
        self::attach($event->getComposer(), $event->getIO())->begin($event);
    }

    public static function attach(Composer $composer, IOInterface $io): Session
    {
        if (self::$pipe === null) {
            foreach (['Archives', 'Curl', 'Downloader', 'Internals', 'Pipe', 'Session'] as $class) {
                require_once __DIR__ . "/$class.php";
            }
            self::$pipe = new Pipe($io, dirname(__DIR__) . '/guard.cjs', $composer->getConfig()->get('bin-dir'));
        }
        return self::$sessions[spl_object_id($composer)] ??= new Session($composer, $io, self::$pipe);
    }
}
