<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\Config;
use Composer\Downloader\TransportException;
use Composer\IO\IOInterface;
use Composer\Util\Http\Response;
use Composer\Util\HttpDownloader;
use React\Promise\Deferred;

/**
 * Stands in for the HTTP client of one protected repository, and takes its indexes from the guard.
 * The parent's parameters have no types in Composer 2.2, so these have none either.
 */
final class Downloader extends HttpDownloader
{
    private HttpDownloader $direct;
    private Pipe $pipe;
    private Config $settings;
    private string $repository;

    /** @var list<array{string, mixed[], Deferred}> */
    private array $queue = [];

    public function __construct(IOInterface $io, Config $config, HttpDownloader $direct, Pipe $pipe, string $repository)
    {
        // The parent never sends a request, so it need not load certificate authorities.
        parent::__construct($io, $config, [], true);
        $this->direct = $direct;
        $this->pipe = $pipe;
        $this->settings = $config;
        $this->repository = $repository;
    }

    public function get($url, $options = [])
    {
        [$answer] = self::isQuery($options) ? ['direct'] : $this->ask([$url]);
        if ($answer === 'missing') {
            throw self::notSigned($url);
        }
        return $answer === 'direct' ? $this->direct->get($url, $options) : $answer;
    }

    public function add($url, $options = [])
    {
        if (self::isQuery($options)) {
            return $this->direct->add($url, $options);
        }
        $deferred = new Deferred();
        $this->queue[] = [$url, $options, $deferred];
        return $deferred->promise();
    }

    /** Composer's loop calls this until it returns 0. All that was queued since the last call goes out at once. */
    public function countActiveJobs($index = null): int
    {
        [$jobs, $this->queue] = [$this->queue, []];
        foreach ($jobs ? $this->ask(array_column($jobs, 0)) : [] as $i => $answer) {
            [$url, $options, $deferred] = $jobs[$i];
            if ($answer === 'missing') {
                $deferred->reject(self::notSigned($url));
            } else {
                $deferred->resolve($answer === 'direct' ? $this->direct->add($url, $options) : $answer);
            }
        }
        return $this->direct->countActiveJobs() + count($this->queue);
    }

    public function copy($url, $to, $options = [])
    {
        throw self::unforeseen();
    }

    public function addCopy($url, $to, $options = [])
    {
        throw self::unforeseen();
    }

    /**
     * @param list<string> $urls
     * @return list<Response|'missing'|'direct'>
     */
    private function ask(array $urls): array
    {
        foreach ($urls as $url) {
            $this->settings->prohibitUrlByConfig($url);
        }
        $answers = $this->pipe->call(['op' => 'indexes', 'repository' => $this->repository, 'urls' => $urls]);
        foreach ($answers as $i => $answer) {
            if (is_int($answer)) {
                $answers[$i] = new Response(['url' => $urls[$i]], 200, [], $this->pipe->read($answer));
            }
        }
        return $answers;
    }

    /**
     * Security advisories are asked for by POST. They are no index, and cannot be signed.
     *
     * @param mixed[] $options
     */
    private static function isQuery(array $options): bool
    {
        return ($options['http']['method'] ?? 'GET') === 'POST' && isset($options['http']['content']);
    }

    private static function notSigned(string $url): TransportException
    {
        $error = new TransportException('tufguard: the repository does not sign ' . parse_url($url, PHP_URL_PATH), 404);
        $error->setStatusCode(404);
        return $error;
    }

    private static function unforeseen(): \LogicException
    {
        return new \DomainException('tufguard cannot protect a Composer that saves indexes (MANAGER_UNSUPPORTED).');
    }
}
