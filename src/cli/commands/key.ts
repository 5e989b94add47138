import { readFileSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { TufguardError } from '../../base/errors.js';
import { notify, print, printJson } from '../../base/terminal.js';
import { type HeldKey, type KeyEntry, Keyring } from '../../signing/keyring.js';
import { formatPublicKey } from '../../signing/public-key.js';
import { KEY_TYPES, type KeyType } from '../../signing/signer.js';
import { jsonOption, repeated } from '../options.js';
import { importPassphrase, newPassphrase, passphrase } from '../passphrase.js';

interface Flags {
  repo: string;
  json?: boolean;
}

interface ImportFlags extends Flags {
  pkcs11?: string;
  plugin?: string;
  id?: string;
  pluginConfig?: string[];
}

const ringOf = (flags: Flags): Keyring => new Keyring(join(flags.repo, 'keys'), passphrase);
const usage = (message: string, hint: string): TufguardError => new TufguardError('USAGE', message, { hint });

/** The one key that a role's name, or the start of an id, stands for. */
function choose(ring: Keyring, name: string): KeyEntry {
  const [entry, ...others] = ring
    .list()
    .filter(({ keyid, role }) => role === name || (name.length >= 4 && keyid.startsWith(name)));
  if (entry && others.length === 0) return entry;
  const hint = 'Give a key id from "tufguard key list".';
  if (entry) throw usage(`"${name}" stands for ${others.length + 1} keys.`, hint);
  throw new TufguardError('KEY_MISSING', `${ring.dir} has no key "${name}".`, { hint });
}

function place({ holder, base, present }: KeyEntry): string {
  if (holder.kind === 'pkcs11') return holder.uri;
  return holder.kind === 'plugin'
    ? `plugin ${holder.plugin}, ${holder.id}`
    : `${base}.pem${present ? '' : ' (absent)'}`;
}

function described(entry: KeyEntry): object {
  const { keyid, role, key, holder, present, base } = entry;
  return { keyid, role, key, ...holder, ...(holder.kind === 'file' && { file: `${base}.pem` }), present };
}

function report(flags: Flags, entry: KeyEntry, done: string): void {
  if (flags.json) printJson({ ok: true, ...described(entry) });
  else print(`${done} the ${entry.role} key ${entry.keyid}`, `  ${entry.key.scheme}, ${place(entry)}`);
}

function importKey(role: string, file: string | undefined, flags: ImportFlags): Promise<HeldKey> {
  const { pkcs11, plugin, id, pluginConfig = [] } = flags;
  const ring = ringOf(flags);
  if ([file, pkcs11, plugin].filter((source) => source !== undefined).length === 1) {
    if (file) return ring.importFile(role, file, importPassphrase);
    if (pkcs11) return ring.addPkcs11(role, pkcs11);
    if (plugin && id) {
      const pairs = pluginConfig.map((pair): [string, string] => {
        const [, name, value = ''] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
        if (name) return [name, value];
        throw usage(`"${pair}" is not a plugin setting.`, 'Write it as name=value.');
      });
      const program = /[\\/]/.test(plugin) ? resolve(plugin) : plugin;
      return ring.addPlugin(role, { plugin: program, id, config: Object.fromEntries(pairs) });
    }
  }
  throw usage('A key comes from one place.', 'Give a PEM file, or --pkcs11 <uri>, or --plugin <name> with --id <id>.');
}

function list(flags: Flags): void {
  const ring = ringOf(flags);
  const entries = ring.list();
  for (const { base, role } of entries) {
    const mode = statSync(`${base}.pem`, { throwIfNoEntry: false })?.mode ?? 0;
    if (mode & 0o077 && process.platform !== 'win32') notify(`others can read the ${role} key: chmod 600 ${base}.pem`);
  }
  if (flags.json) return printJson({ ok: true, keys: entries.map(described) });
  if (entries.length === 0) return print(`${ring.dir} has no keys.`);
  const width = (of: (entry: KeyEntry) => string): number => Math.max(...entries.map((entry) => of(entry).length));
  const [roles, schemes] = [width(({ role }) => role), width(({ key }) => key.scheme)];
  for (const entry of entries) {
    print(
      `${entry.keyid.slice(0, 16)}  ${entry.role.padEnd(roles)}  ${entry.key.scheme.padEnd(schemes)}  ${place(entry)}`,
    );
  }
}

function exportKey(name: string, flags: Flags & { private?: boolean }): void {
  const entry = choose(ringOf(flags), name);
  if (flags.private && (entry.holder.kind !== 'file' || !entry.present)) {
    const hint = 'Only a key file that is here can be exported.';
    throw new TufguardError('KEY_MISSING', `The private half is at ${place(entry)}.`, { hint });
  }
  const text = flags.private ? readFileSync(`${entry.base}.pem`, 'utf8') : formatPublicKey(entry.key);
  if (flags.json) printJson({ ok: true, ...described(entry), text });
  else print(...text.trimEnd().split(/\r?\n/));
}

export function register(program: Command): void {
  const key = program.command('key').description("manage a repository's signing keys");
  const verb = (name: string, description: string): Command =>
    key
      .command(name)
      .description(description)
      .requiredOption('--repo <dir>', 'the folder that holds keys/')
      .addOption(jsonOption());

  verb('generate <role>', 'make a key, as an encrypted file or on a token')
    .addOption(new Option('--type <type>', 'ed25519 by default, and ecdsa on a token').choices(KEY_TYPES))
    .option('--pkcs11 <uri>', 'have this token make and keep the key')
    .action(async (role: string, flags: Flags & { type?: KeyType; pkcs11?: string }) => {
      const ring = ringOf(flags);
      const { type, pkcs11 } = flags;
      const made = pkcs11 === undefined ? ring.generate(role, type) : ring.addPkcs11(role, pkcs11, type ?? 'ecdsa');
      report(flags, await made, 'Generated');
    });
  verb('list', 'list the keys; needs no passphrase').action(list);
  verb('import <role> [file]', 'take in a PEM private key, a key on a token, or a key behind a Notation plugin')
    .option('--pkcs11 <uri>', 'the key on a token')
    .option('--plugin <name>', "an installed plugin's name, or the path of its program")
    .option('--id <id>', 'the id by which the plugin knows the key')
    .option('--plugin-config <name=value>', 'a setting for the plugin; may be repeated', repeated)
    .action(async (role: string, file: string | undefined, flags: ImportFlags) =>
      report(flags, await importKey(role, file, flags), 'Imported'),
    );
  verb('export <key>', 'print the public half of a key, given by role or id')
    .option('--private', 'print the encrypted private key instead')
    .action(exportKey);
  verb('passwd <key>', "change a key file's passphrase").action(async (name: string, flags: Flags) => {
    const ring = ringOf(flags);
    const entry = choose(ring, name);
    await ring.changePassphrase(entry, newPassphrase);
    report(flags, entry, 'Changed the passphrase of');
  });
  verb('remove <key>', 'delete a key file, or forget a key that is held elsewhere')
    .option('--yes', 'confirm that the key file is to be deleted for good')
    .action((name: string, flags: Flags & { yes?: boolean }) => {
      const ring = ringOf(flags);
      const entry = choose(ring, name);
      if (entry.holder.kind === 'file' && entry.present && !flags.yes) {
        const hint = 'Rotate the role away from it or back it up ("tufguard key export --private"), then add --yes.';
        throw usage(`This deletes the ${entry.role} key ${entry.keyid} for good.`, hint);
      }
      ring.remove(entry);
      report(flags, entry, 'Removed');
    });
}
