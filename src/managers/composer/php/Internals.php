<?php

declare(strict_types=1);

namespace Tufguard\Composer;

/** Reaches the few members of Composer that have no public way in, and stops if one is gone. */
final class Internals
{
    /** @return mixed */
    public static function get(object $object, string $class, string $name)
    {
        return self::property($class, $name)->getValue($object);
    }

    /** @param mixed $value */
    public static function set(object $object, string $class, string $name, $value): void
    {
        self::property($class, $name)->setValue($object, $value);
    }

    /** The innermost object of a class that has a method running. */
    public static function caller(string $class): ?object
    {
        foreach (debug_backtrace(DEBUG_BACKTRACE_PROVIDE_OBJECT | DEBUG_BACKTRACE_IGNORE_ARGS) as $frame) {
            if (($frame['object'] ?? null) instanceof $class) {
                return $frame['object'];
            }
        }
        return null;
    }

    private static function property(string $class, string $name): \ReflectionProperty
    {
        if (!property_exists($class, $name)) {
            throw new \DomainException(
                "tufguard cannot protect this Composer, which has no $class::\$$name (MANAGER_UNSUPPORTED). "
                . 'Update tufguard and run "tufguard protect --update", or use an earlier Composer.'
            );
        }
        $property = new \ReflectionProperty($class, $name);
        if (PHP_VERSION_ID < 80100) {
            $property->setAccessible(true);
        }
        return $property;
    }
}
