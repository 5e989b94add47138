<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\IO\IOInterface;

/**
 * The one Node child of a run, which makes every decision. It starts on first use.
 *
 * Every failure is a DomainException. Composer turns most other kinds into a warning, a cached index or a git clone,
 * and prints a stack trace for a plain LogicException.
 */
final class Pipe
{
    private const NEEDS_NODE = 'This project needs Node.js 20.19 or later on the PATH to verify its packages.';
    private const NO_NODE = ' For a host without it, install elsewhere and copy the project with its vendor folder.';

    private IOInterface $io;
    private string $guard;
    private string $binDir;

    /** @var resource|null */
    private $process = null;

    /** @var resource[] */
    private array $streams = [];

    private bool $replyPending = false;
    private bool $duringDownloads = false;

    public function __construct(IOInterface $io, string $guard, string $binDir)
    {
        $this->io = $io;
        $this->guard = $guard;
        $this->binDir = $binDir;
    }

    public function isAvailable(): bool
    {
        return $this->process !== null || (function_exists('proc_open') && $this->findNode() !== null);
    }

    /**
     * Sends a request without waiting. If it fails, the next one says so.
     *
     * @param array<string, mixed> $request
     */
    public function send(array $request): void
    {
        if ($this->process === null) {
            $this->start();
        }
        if ($this->replyPending) {
            $this->receive();
        }
        $line = json_encode($request, JSON_UNESCAPED_SLASHES | JSON_INVALID_UTF8_SUBSTITUTE);
        if ($line === false || @fwrite($this->streams[0], "$line\n") !== strlen($line) + 1) {
            throw $this->lost();
        }
        $this->replyPending = true;
        $this->duringDownloads = in_array($request['op'], ['archive', 'oversized'], true);
    }

    /**
     * @param array<string, mixed> $request
     * @return mixed
     */
    public function call(array $request)
    {
        $this->send($request);
        return $this->receive();
    }

    /** Reads bytes that the last reply announced. */
    public function read(int $length): string
    {
        $bytes = stream_get_contents($this->streams[1], $length);
        if ($bytes === false || strlen($bytes) !== $length) {
            throw $this->lost();
        }
        return $bytes;
    }

    /** @return mixed */
    private function receive()
    {
        $this->replyPending = false;
        $reply = json_decode((string) fgets($this->streams[1]), true);
        if (!isset($reply['notes'], $reply['errors'])) {
            throw $this->lost();
        }
        if ($this->duringDownloads && ($reply['notes'] || $reply['errors'])) {
            // Composer's progress bar has left its line open.
            $this->io->writeErrorRaw('');
        }
        // Raw, so that no text from a repository is taken for one of Composer's tags.
        foreach ($reply['notes'] as $line) {
            $this->io->writeErrorRaw($line);
        }
        foreach ($reply['errors'] as $line) {
            $this->io->writeErrorRaw($line, true, IOInterface::QUIET);
        }
        if (!array_key_exists('result', $reply)) {
            throw new \DomainException($reply['failure'] ?? 'tufguard refused to go on');
        }
        return $reply['result'];
    }

    private function start(): void
    {
        $node = $this->findNode();
        if ($node === null) {
            throw new \DomainException('tufguard found no node (NODE_MISSING). ' . self::NEEDS_NODE . self::NO_NODE);
        }
        $pipes = [['pipe', 'r'], ['pipe', 'w']];
        $process = function_exists('proc_open')
            ? @proc_open([$node, $this->guard, 'composer'], $pipes, $this->streams)
            : false;
        if ($process === false) {
            throw new \DomainException('tufguard cannot start Node (NODE_MISSING). PHP must allow proc_open.');
        }
        $this->process = $process;
    }

    private function findNode(): ?string
    {
        $program = PHP_OS_FAMILY === 'Windows' ? 'node.exe' : 'node';
        foreach (explode(PATH_SEPARATOR, (string) (getenv('PATH') ?: getenv('Path'))) as $folder) {
            // Composer puts vendor/bin on the PATH, and no package may bring the program that judges it.
            $isForeign = $folder !== '' && realpath($folder) !== realpath($this->binDir);
            if ($isForeign && is_file("$folder/$program") && is_executable("$folder/$program")) {
                return "$folder/$program";
            }
        }
        return null;
    }

    private function lost(): \LogicException
    {
        return new \DomainException("tufguard's guard $this->guard did not answer (GUARD_LOST). " . self::NEEDS_NODE);
    }
}
