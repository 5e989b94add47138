import type { Command } from 'commander';
import { usage } from '../../base/errors.js';
import { isName, isVersion, splitSpec } from '../../base/npm/names.js';
import { print, printJson } from '../../base/terminal.js';
import { decide, type Decisions } from '../../server/upstream/decisions.js';
import { type StoredFlags, storedOptions, withStorage } from '../stored.js';

async function record(kind: keyof Decisions, subjects: string[], flags: StoredFlags, effect: string): Promise<void> {
  await withStorage(flags, (storage) => decide(storage, kind, subjects));
  if (flags.json) printJson({ ok: true, [kind]: subjects });
  else print(...subjects.map((subject) => `${subject} ${effect}`));
}

export function register(program: Command): void {
  const upstream = program.command('upstream').description('overrule a server that has an upstream');
  const verb = (name: string, description: string): Command =>
    storedOptions(upstream.command(name).description(description));
  verb('allow <name@version...>', 'let versions in without the wait').action((ids: string[], flags: StoredFlags) => {
    const bad = ids.find((id) => !isName(splitSpec(id)[0]) || !isVersion(splitSpec(id)[1] ?? ''));
    if (bad !== undefined) throw usage(`"${bad}" is not one version of a package.`, 'Write it like left-pad@1.3.0.');
    return record('allowed', ids, flags, 'need not wait. Advisories still apply to it.');
  });
  verb('claim <name...>', 'stop following upstream for names, so that they can be published here').action(
    (names: string[], flags: StoredFlags) => {
      const bad = names.find((name) => !isName(name));
      if (bad !== undefined) throw usage(`"${bad}" is not the name of a package.`, 'Give it without a version.');
      return record('claimed', names, flags, "is now this registry's own. The versions that were fetched stay.");
    },
  );
}
