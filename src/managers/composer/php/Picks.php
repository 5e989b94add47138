<?php

declare(strict_types=1);

namespace Tufguard\Composer;

use Composer\DependencyResolver\Pool;
use Composer\DependencyResolver\PoolBuilder;
use Composer\DependencyResolver\PoolOptimizer;
use Composer\DependencyResolver\Request;
use Composer\DependencyResolver\Solver;
use Composer\DependencyResolver\SolverProblemsException;
use Composer\Installer;
use Composer\IO\NullIO;
use Composer\Package\AliasPackage;
use Composer\Package\BasePackage;

/**
 * Keeps unsigned versions from the solver without looking up every version, which would fetch most of a large
 * repository's metadata. It solves on trial, asks about the picks alone, and solves again if one was not signed.
 *
 * It takes the optimizer's place, since that sees the pool last. Nothing rests on it: the lock gate judges the result.
 */
final class Picks extends PoolOptimizer
{
    private PoolOptimizer $optimizer;
    private Installer $installer;

    /** @var callable(BasePackage[], bool=): BasePackage[] */
    private $unsignedAmong;

    /**
     * For the event that precedes a pool. False if this run has no optimizer to replace.
     *
     * @param callable(BasePackage[], bool=): BasePackage[] $unsignedAmong
     */
    public static function install(callable $unsignedAmong): bool
    {
        [$builder, $installer] = [Internals::caller(PoolBuilder::class), Internals::caller(Installer::class)];
        $optimizer = $builder && $installer ? Internals::get($builder, PoolBuilder::class, 'poolOptimizer') : null;
        if ($optimizer === null) {
            return false;
        }
        $picks = new self(Internals::get($optimizer, PoolOptimizer::class, 'policy'));
        [$picks->optimizer, $picks->installer, $picks->unsignedAmong] = [$optimizer, $installer, $unsignedAmong];
        Internals::set($builder, PoolBuilder::class, 'poolOptimizer', $picks);
        return true;
    }

    public function optimize(Request $request, Pool $pool): Pool
    {
        while (true) {
            $optimized = $this->optimizer->optimize($request, $pool);
            $unsigned = ($this->unsignedAmong)($this->solve($request, $optimized), true);
            if (!$unsigned) {
                return $optimized;
            }
            // All versions of those names, so that a long row of unsigned ones takes one round.
            $names = array_map(static fn (BasePackage $each): string => $each->getName(), $unsigned);
            $suspects = array_filter($pool->getPackages(), fn ($each) => in_array($each->getName(), $names, true));
            $pool = self::without($pool, array_merge($unsigned, ($this->unsignedAmong)($suspects)));
        }
    }

    /** @return BasePackage[] None if there is no solution, which Composer will then explain. */
    private function solve(Request $request, Pool $pool): array
    {
        $solver = new Solver(Internals::get($this, PoolOptimizer::class, 'policy'), $pool, new NullIO());
        $platform = Internals::get($this->installer, Installer::class, 'platformRequirementFilter');
        try {
            return $solver->solve($request, $platform)->getNewLockPackages(false);
        } catch (SolverProblemsException $problems) {
            return [];
        }
    }

    /**
     * A copy, since a pool also knows why versions are missing from it.
     *
     * @param BasePackage[] $dropped
     */
    private static function without(Pool $pool, array $dropped): Pool
    {
        $kept = array_filter(
            $pool->getPackages(),
            static fn ($each) => !in_array($each instanceof AliasPackage ? $each->getAliasOf() : $each, $dropped, true)
        );
        $copy = clone $pool;
        $filled = new Pool($kept);
        foreach (['packages', 'packageByName', 'providerCache'] as $member) {
            Internals::set($copy, Pool::class, $member, Internals::get($filled, Pool::class, $member));
        }
        return $copy;
    }
}
