/** The last value of a flag, written as `--flag value` or `--flag=value`. */
export function flagValue(args: readonly string[], ...flags: string[]): string | undefined {
  const values = args.map((arg, i) =>
    flags.includes(arg)
      ? args[i + 1]
      : flags.includes(arg.split('=')[0] ?? '')
        ? arg.slice(arg.indexOf('=') + 1)
        : undefined,
  );
  return values.findLast((value) => value !== undefined);
}

/** The arguments without a flag and its value. */
export function withoutFlags(args: readonly string[], ...flags: string[]): string[] {
  return args.filter((arg, i) => !flags.includes(arg.split('=')[0] ?? '') && !flags.includes(args[i - 1] ?? ''));
}

export const words = (text: string): ReadonlySet<string> => new Set(text.trim().split(/\s+/));

/** What follows the command, less the flags. A flag's value may be among it, which costs a wasted prefetch at most. */
export function operandsOf(args: readonly string[], command: string): string[] {
  return args.slice(args.indexOf(command) + 1).filter((arg) => !arg.startsWith('-'));
}

/** Where the first word is that is neither a flag nor a flag's value; the length if there is none. */
export function firstWord(args: readonly string[], flagsWithValue: ReadonlySet<string>, from = 0): number {
  let at = from;
  while (args[at]?.startsWith('-') && args[at] !== '--')
    at += flagsWithValue.has(args[at] ?? '') && !args[at + 1]?.startsWith('-') ? 2 : 1;
  return Math.min(at, args.length);
}

/** The arguments ahead of `--`, after which they are another program's. */
export const beforeDashes = (args: readonly string[]): readonly string[] =>
  args.includes('--') ? args.slice(0, args.indexOf('--')) : args;
