import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'smol-toml';
import { type Dict, dict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { isLibrary, setCopyGuard } from '../../install/copy-guard.js';
import { npmFamily, writeNpmrcRoute } from '../../install/npm-family.js';
import { readBunLocks } from '../../lockfiles/bun.js';
import { BUNFIG, installTableIn } from './bunfig.js';
import { SCANNER, SCANNER_FILE } from './scanner.js';
import { bunSettings } from './settings.js';

const SCANNER_LINE = `scanner = "./${SCANNER_FILE}"`;
// Auto-install would fetch packages for a script, unverified.
const AUTO_LINE = 'auto = "disable" # tufguard';

// bun.lockb records the project's scripts, so a new one would fail every frozen install.
const BINARY_NOTE =
  'With bun.lockb, nothing stops an install from a copy that lacks .pki/. Run "tufguard bun install --save-text-lockfile", then "tufguard protect --update".';

const installTable = (text: string): Dict => dict(parse(text).install);

function addLine(text: string, table: string, line: string): string {
  const header = new RegExp(`^\\s*\\[${table.replace('.', '\\.')}\\].*\\n`, 'm');
  const ended = text === '' || text.endsWith('\n') ? text : `${text}\n`;
  const result = header.test(ended)
    ? ended.replace(header, `$&${line}\n`)
    : `${ended}${ended && '\n'}[${table}]\n${line}\n`;
  try {
    parse(result);
    return result;
  } catch (cause) {
    throw new TufguardError('CONFIG_INVALID', `${BUNFIG} cannot be edited.`, {
      hint: `Add ${line} to its [${table}] table, then run this again.`,
      cause,
    });
  }
}

export const bun = npmFamily({
  installCommand: 'tufguard bun install',
  hookFiles: () => ['guard.cjs'],
  settings: bunSettings,
  readLocks: readBunLocks,

  hook(edits, dir) {
    edits.text(join(dir, SCANNER_FILE), () => SCANNER);
    if (existsSync(join(dir, 'bun.lockb')) && !existsSync(join(dir, 'bun.lock'))) edits.notes.push(BINARY_NOTE);
    // Bun runs `preprepare` after an install, and no manager reports it for a dependency.
    else setCopyGuard(edits, dir, isLibrary(dir) ? 'preprepare' : 'preinstall', [BUNFIG]);
    edits.text(join(dir, BUNFIG), (text) =>
      installTable(text).auto === undefined ? addLine(text, 'install', AUTO_LINE) : text,
    );
    edits.text(join(dir, BUNFIG), (text) => {
      const { scanner } = dict(installTable(text).security);
      if (scanner === undefined) return addLine(text, 'install.security', SCANNER_LINE);
      if (scanner !== `./${SCANNER_FILE}`)
        edits.notes.push(
          'Bun takes one scanner and has yours, so nothing stops a plain "bun install". Have everyone run "tufguard enable".',
        );
      return text;
    });
  },

  unhook(edits, dir) {
    edits.set(join(dir, SCANNER_FILE), undefined);
    setCopyGuard(edits, dir, undefined, [BUNFIG]);
    edits.text(join(dir, BUNFIG), (text) => {
      const without = text.replace(`${SCANNER_LINE}\n`, '').replace(`${AUTO_LINE}\n`, '');
      return without === text ? text : without.replace(/(\n?\[install(\.security)?\]\n)+$/, '');
    });
  },

  writeRoute(edits, dir, scope, registry) {
    const install = installTableIn(join(dir, BUNFIG));
    const scopes = dict(install.scopes);
    if (scope === 'default' ? install.registry : (scopes[scope] ?? scopes[scope.slice(1)])) {
      throw new TufguardError(
        'CONFIG_INVALID',
        `${BUNFIG} sends ${scope === 'default' ? 'the default registry' : scope} elsewhere.`,
        {
          hint: `Point it at ${registry}, or remove it there, then run this again.`,
        },
      );
    }
    writeNpmrcRoute(edits, dir, scope, registry);
  },
});
