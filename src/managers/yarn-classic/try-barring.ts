/** The hook bars requests through a private part of Yarn, so each Yarn must show that it works before we rely on it. */
import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { commandLine } from '../../install/programs.js';
import { forYarnAlone, type Program } from './real-yarn.js';
import { BARRED, madeIn } from './watch-requests.js';

/** Whether this Yarn stops at a barred request. `list` resolves, but fetches and links nothing. */
export function stopsAtBarred([command, ...before]: Program, bundle: string): boolean {
  const dir = mkdtempSync(join(tmpdir(), 'tufguard-'));
  try {
    const list = join(dir, 'barred');
    writeFileSync(list, JSON.stringify({ requests: ['barred@1'], stops: true }));
    writeFileSync(join(dir, 'package.json'), JSON.stringify({ dependencies: { barred: '1' } }));
    writeFileSync(join(dir, 'yarn.lock'), '');
    const args = [...before, 'list', '--offline', '--cwd', dir, '--cache-folder', join(dir, 'cache')];
    const env = { ...process.env, ...forYarnAlone(bundle, { [BARRED]: list }) };
    spawnSync(...commandLine(command, args, { env, stdio: 'ignore' as const }));
    return existsSync(madeIn(list));
  } finally {
    rmSync(dir, { recursive: true, force: true });
  }
}
