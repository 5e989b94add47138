import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { dict, stringEntries } from '../base/data.js';
import { readData } from '../base/text.js';
import { findProject } from '../project/project.js';

/** The folders below a project, with no protection of their own, in which its scripts start an install of `manager`. */
export function foldersInScripts(dir: string, manager: string): string[] {
  const named = stringEntries(dict(readData(join(dir, 'package.json'))).scripts)
    .filter(([, script]) => new RegExp(`\\b${manager}\\b.*\\s(install|i|ci)\\b`).test(script))
    .flatMap(([, script]) => [...script.matchAll(/(?:\bcd|--prefix|--dir|\s-C)[ =]+["']?([\w./@-]+)/g)])
    .filter(([, path = '']) => !path.includes('node_modules'))
    .map(([, path = '']) => resolve(dir, path))
    .filter((folder) => folder.startsWith(join(dir, '/')) && existsSync(join(folder, 'package.json')));
  return [...new Set(named)].filter((folder) => (findProject(folder)?.dir ?? dir).length <= dir.length);
}
