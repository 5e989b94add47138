import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import fc from 'fast-check';
import { stringify } from 'yaml';
import { Policy } from '../../dist/guard/policy.js';
import { networkFromNpmrc, readNpmrcFile } from '../../dist/net/npmrc.js';
import { hostSettings, proxyFor } from '../../dist/net/settings.js';
import { findRootFile, requireProject } from '../../dist/project/project.js';
import { tempDir, writeFiles } from '../support/process.js';
import { seeded, unlessRefused } from '../testing/support.js';
import { spliced, splices, treeEdits } from './mutate.js';

const CONFIG = {
  repositories: {
    'https://npm.example.com/': {
      root: { version: 1, length: 9, hashes: { sha256: 'ab'.repeat(32) }, keyids: ['ab'] },
      metadataUrl: 'https://tuf.example.com/',
      covers: ['@a'],
    },
  },
  unprotected: 'deny',
  level: 'strict',
  policy: [
    { pattern: 'a@<1.3.0', action: 'deny' },
    { pattern: '@a/*', signedBy: ['qa'], attestations: [{ type: 't', conditions: [{ path: 'a.*', in: [1, 'x'] }] }] },
  ],
};

function load(dir, file, content) {
  const project = requireProject(writeFiles(dir, { '.git': '', [file]: content }));
  for (const url of Object.keys(project.config.repositories)) findRootFile(project, url);
  assert.match(new Policy(project.config.policy).ruling('a', '1.0.0').action, /^(verify|allow|deny)$/);
  return project.config;
}

test('changed configuration is refused, or read with every setting that it has', async () => {
  const dir = tempDir();
  assert.deepEqual(load(dir, 'package.json', { tufguard: CONFIG }), CONFIG);
  const property = async (edit) => {
    const tufguard = edit(structuredClone(CONFIG));
    const config = await unlessRefused(() => load(dir, 'package.json', { tufguard }));
    if (!config) return;
    assert.deepEqual([config.level, config.unprotected], [tufguard.level, tufguard.unprotected]);
    assert.equal(JSON.stringify(config.policy).length, JSON.stringify(tufguard.policy ?? []).length);
    assert.equal(Object.keys(config.repositories).length, Object.keys(tufguard.repositories ?? {}).length);
  };
  await fc.assert(fc.asyncProperty(treeEdits, property), seeded(600));
});

test('damaged configuration text gives a typed error or a usable result', async () => {
  for (const [file, text] of [
    ['package.json', JSON.stringify({ tufguard: CONFIG })],
    ['.tufguardrc', stringify(CONFIG)],
  ]) {
    const dir = tempDir();
    const property = async (edits) => void (await unlessRefused(() => load(dir, file, spliced(text, edits))));
    await fc.assert(fc.asyncProperty(splices, property), seeded(300));
  }
});

test('a damaged .npmrc gives a typed error, or settings that send its token to no other host', async () => {
  const dir = tempDir();
  const text = [
    'registry=https://me:pw@npm.example.com/',
    '//npm.example.com/a/:_authToken=token',
    'https-proxy=proxy.example:8080',
    'noproxy[]=192.0.2.0/24',
    'ca="first\\nsecond"',
  ].join('\n');
  const headersFor = (content, address) => {
    const settings = networkFromNpmrc(readNpmrcFile(join(writeFiles(dir, { '.npmrc': content }), '.npmrc')), dir);
    proxyFor(settings, new URL(address));
    return hostSettings(settings, new URL(address)).headers;
  };
  assert.deepEqual(headersFor(text, 'https://npm.example.com/a/b'), { authorization: 'Bearer token' });
  const property = async (edits) =>
    assert.equal(await unlessRefused(() => headersFor(spliced(text, edits), 'https://other.example/a/b')), undefined);
  await fc.assert(fc.asyncProperty(splices, property), seeded(300));
});
