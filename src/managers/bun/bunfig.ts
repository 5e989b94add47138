import { join } from 'node:path';
import { parse } from 'smol-toml';
import { type Dict, dict } from '../../base/data.js';
import { readData } from '../../base/text.js';

export const BUNFIG = 'bunfig.toml';

export const installTableIn = (file: string): Dict => dict(dict(readData(file, parse)).install);

export function autoInstallIn(dir: string): unknown {
  const { auto } = installTableIn(join(dir, BUNFIG));
  return auto === false ? 'disable' : auto;
}
