import { type Command, Option } from 'commander';
import { usage } from '../../base/errors.js';
import { count, notify, print, printJson } from '../../base/terminal.js';
import { createToken, listTokens, revokeAllTokens, revokeToken, type TokenRecord } from '../../server/tokens.js';
import { seconds, UNITS } from '../duration.js';
import { repeated } from '../options.js';
import { type StoredFlags, storedOptions, withStorage } from '../stored.js';

interface CreateFlags extends StoredFlags {
  packages?: string[];
  readOnly?: boolean;
  subject?: string;
  expires?: number;
}

function described({ id, subject, packages, created, expires, revoked }: TokenRecord): object {
  return { id, subject, packages, created, expires, revoked };
}

function line({ id, subject, packages, expires, revoked }: TokenRecord): string {
  const state = revoked
    ? `revoked ${revoked}`
    : `${Date.parse(expires) > Date.now() ? 'expires' : 'expired'} ${expires}`;
  return `${id}  ${state}  ${subject}  ${packages.join(', ') || 'read-only'}`;
}

async function create(flags: CreateFlags): Promise<void> {
  const { packages = [], subject, expires = 90 * UNITS.d } = flags;
  if (packages.length === 0 && !flags.readOnly) {
    throw usage('A token needs a scope.', "Give --packages <glob>, such as '@acme/*', or --read-only.");
  }
  if (expires < 1 || expires > 3650 * UNITS.d)
    throw usage('A token lasts from a second to ten years.', 'Change --expires.');
  const { token, record } = await withStorage(flags, (storage) => {
    for (const glob of packages) storage.ecosystem.patterns(glob);
    return createToken(storage, { subject, packages, seconds: expires });
  });
  if (flags.json) return printJson({ ok: true, token, ...described(record) });
  notify(`token ${record.id} expires ${record.expires}, and cannot be shown again`);
  print(token);
}

async function revoke(id: string | undefined, flags: StoredFlags & { all?: boolean }): Promise<void> {
  if ((id === undefined) !== (flags.all === true)) throw usage('Give an id, or --all.', 'See "tufguard token list".');
  if (id === undefined) {
    const records = await withStorage(flags, revokeAllTokens);
    if (flags.json) return printJson({ ok: true, tokens: records.map(described) });
    return print(...records.map(line), `Revoked ${count(records.length, 'token')}.`);
  }
  const record = await withStorage(flags, (storage) => revokeToken(storage, id));
  if (flags.json) printJson({ ok: true, ...described(record) });
  else print(line(record));
}

export function register(program: Command): void {
  const token = program.command('token').description("manage a server's tokens");
  const verb = (name: string, description: string): Command =>
    storedOptions(token.command(name).description(description));
  verb('create', 'print a new token')
    .option('--packages <glob>', 'the packages that it may publish; repeatable', repeated)
    .addOption(new Option('--read-only', 'it may only read').conflicts('packages'))
    .option('--subject <name>', 'whose it is, for the history')
    .option('--expires <duration>', 'how long it lasts, such as 12h (default: 90d)', seconds)
    .action(create);
  verb('list', 'list the tokens').action(async (flags: StoredFlags) => {
    const records = await withStorage(flags, listTokens);
    if (flags.json) printJson({ ok: true, tokens: records.map(described) });
    else print(...(records.length > 0 ? records.map(line) : ['There are no tokens.']));
  });
  verb('revoke [id]', 'end a token at once')
    .option('--all', 'end every token, as after a restore or a theft')
    .action(revoke);
}
