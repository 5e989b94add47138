<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\Config;
use Composer\IO\IOInterface;
use Composer\Util\Http\CurlDownloader;
use Composer\Util\HttpDownloader;

/**
 * Ends transfers that have passed their max_file_size. Composer only closes their files, and curl then writes the
 * rest of the body to the terminal.
 */
final class Curl extends CurlDownloader
{
    /** @var callable(mixed[], string): void */
    private $onCutOff;

    /** @param callable(mixed[], string): void $onCutOff Gets the options and the URL of each such transfer. */
    public static function install(HttpDownloader $http, IOInterface $io, Config $config, callable $onCutOff): void
    {
        $current = Internals::get($http, HttpDownloader::class, 'curl');
        // Without the extension there is no such fault, and transfers in flight must not be lost.
        if ($current === null || $current instanceof self || Internals::get($current, CurlDownloader::class, 'jobs')) {
            return;
        }
        $curl = new self($io, $config, $http->getOptions(), $config->get('disable-tls') === true);
        $curl->onCutOff = $onCutOff;
        Internals::set($http, HttpDownloader::class, 'curl', $curl);
    }

    public function tick(): void
    {
        parent::tick();
        foreach (Internals::get($this, CurlDownloader::class, 'jobs') as $id => $job) {
            if (isset($job['options']['max_file_size']) && !is_resource($job['bodyHandle'])) {
                $this->abortRequest($id);
                ($this->onCutOff)($job['options'], $job['url']);
            }
        }
    }
}
