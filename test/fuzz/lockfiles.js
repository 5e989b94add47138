import { stringify } from 'yaml';
import { readBunLocks } from '../../dist/lockfiles/bun.js';
import { readDenoLocks } from '../../dist/lockfiles/deno.js';
import { readNpmLocks } from '../../dist/lockfiles/npm.js';
import { readPnpmLocks } from '../../dist/lockfiles/pnpm.js';
import { readClassicLocks } from '../../dist/lockfiles/yarn-classic.js';
import { readYarnLocks } from '../../dist/lockfiles/yarn.js';

const integrity = `sha512-${'A'.repeat(86)}==`;
const urlOf = (name) => `https://npm.example.com/${name}/-/${name.split('/').at(-1)}-1.0.0.tgz`;
const archive = (name, more) => ({ version: '1.0.0', resolved: urlOf(name), integrity, ...more });
const dependencies = { '@s/b': '^1.0.0' };
const json = (data) => JSON.stringify(data, null, 2);
const yaml = (data) => stringify(data, { aliasDuplicateObjects: false });

function classic(data, margin = '') {
  const line = ([key, value]) =>
    typeof value === 'object' && value !== null
      ? `${margin}${JSON.stringify(key)}:\n${classic(value, `${margin}  `)}`
      : `${margin}${JSON.stringify(key)} ${JSON.stringify(value)}\n`;
  return Object.entries(data).map(line).join('');
}

/**
 * For each reader, a lockfile in which a@1.0.0 depends on @s/b@1.0.0. `section` finds where its entries are, and
 * `keys` are theirs.
 */
export const LOCKFILES = {
  'npm 3': {
    file: 'package-lock.json',
    read: readNpmLocks,
    write: json,
    data: {
      lockfileVersion: 3,
      packages: {
        '': { dependencies: { a: '^1.0.0' } },
        'node_modules/a': archive('a', { dependencies, bundleDependencies: ['c'] }),
        'node_modules/@s/b': archive('@s/b', { name: '@s/b' }),
      },
    },
    section: (data) => data.packages,
    keys: ['node_modules/a', 'node_modules/@s/b'],
  },
  'npm 1': {
    file: 'package-lock.json',
    read: readNpmLocks,
    write: json,
    data: {
      lockfileVersion: 1,
      dependencies: { a: archive('a', { requires: dependencies }), '@s/b': archive('@s/b') },
    },
    section: (data) => data.dependencies,
    keys: ['a', '@s/b'],
  },
  pnpm: {
    file: 'pnpm-lock.yaml',
    read: readPnpmLocks,
    write: yaml,
    data: {
      lockfileVersion: '9.0',
      importers: { '.': { dependencies: { a: { specifier: '^1.0.0', version: '1.0.0' } } } },
      packages: {
        'a@1.0.0': { resolution: { integrity } },
        '@s/b@1.0.0': { resolution: { integrity, tarball: urlOf('@s/b') } },
      },
      snapshots: { 'a@1.0.0': { dependencies: { '@s/b': '1.0.0' } }, '@s/b@1.0.0': {} },
    },
    section: (data) => data.packages,
    keys: ['a@1.0.0', '@s/b@1.0.0'],
  },
  'Yarn 1': {
    file: 'yarn.lock',
    read: readClassicLocks,
    write: classic,
    data: { 'a@^1.0.0': archive('a', { dependencies }), '@s/b@^1.0.0': archive('@s/b') },
    section: (data) => data,
    keys: ['a@^1.0.0', '@s/b@^1.0.0'],
  },
  'Yarn 4': {
    file: 'yarn.lock',
    read: readYarnLocks,
    write: yaml,
    data: {
      __metadata: { version: 8 },
      'a@npm:^1.0.0': { version: '1.0.0', resolution: 'a@npm:1.0.0', dependencies: { '@s/b': 'npm:^1.0.0' } },
      '@s/b@npm:^1.0.0': { version: '1.0.0', resolution: '@s/b@patch:@s/b@npm%3A1.0.0#./b.patch::version=1.0.0' },
      'top@workspace:.': {
        version: '0.0.0-use.local',
        resolution: 'top@workspace:.',
        dependencies: { a: 'npm:^1.0.0' },
      },
    },
    section: (data) => data,
    keys: ['a@npm:^1.0.0', '@s/b@npm:^1.0.0'],
  },
  Bun: {
    file: 'bun.lock',
    read: readBunLocks,
    write: json,
    data: {
      lockfileVersion: 1,
      workspaces: { '': { dependencies: { a: '^1.0.0' } } },
      packages: {
        a: ['a@1.0.0', '', { dependencies }, integrity],
        '@s/b': ['@s/b@1.0.0', urlOf('@s/b'), {}, integrity],
      },
    },
    section: (data) => data.packages,
    keys: ['a', '@s/b'],
  },
  Deno: {
    file: 'deno.lock',
    read: readDenoLocks,
    write: json,
    data: {
      version: '5',
      specifiers: { 'npm:a@1': '1.0.0' },
      npm: { 'a@1.0.0': { integrity, dependencies: ['@s/b'] }, '@s/b@1.0.0': { integrity, tarball: urlOf('@s/b') } },
    },
    section: (data) => data.npm,
    keys: ['a@1.0.0', '@s/b@1.0.0'],
  },
};
