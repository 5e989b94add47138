import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { test } from 'node:test';
import { TOOLS } from '../support/managers.js';
import { needs, succeeded, which } from '../support/process.js';
import { App } from '../support/world.js';
import { publish, quickKey, repository, serve } from './support.js';

const executablePath = which('chromium');

test('the page, in Chromium', needs('chromium', executablePath), async (t) => {
  const repo = await repository({ now: () => new Date(Date.now() - 300 * 86_400_000) });
  await repo.publisher.delegate('acme', {
    packages: ['@acme'],
    terminating: true,
    keys: [quickKey(repo.dir, 'acme').keyid],
  });
  await repo.publisher.publish();
  const server = await serve({ repo: repo.dir, read: 'token' });
  t.after(() => server.stop());
  const markup = '<img src=x onerror=alert(1)>';
  await publish(server.url, await repo.token(['*'], { subject: markup }), 'left-pad', '1.3.0');
  await publish(server.url, await repo.token(['*'], { subject: 'alice' }), '@acme/ui', '2.1.0');

  const { chromium } = createRequire(import.meta.url)(join(TOOLS, 'playwright-core'));
  // The browser gets no other host than the server.
  const args = ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--no-proxy-server'];
  const browser = await chromium.launch({ executablePath, args });
  t.after(() => browser.close());
  const password = await repo.token([]);
  const page = await browser.newPage({
    httpCredentials: { username: '', password },
    permissions: ['clipboard-read', 'clipboard-write'],
    viewport: { width: 1000, height: 860 },
  });
  const problems = [];
  page.on('console', (message) => problems.push(message.text())).on('pageerror', (error) => problems.push(error));
  await page.goto(server.url);
  if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, 'page.png') });

  await t.test('copies a command that protects a project', async () => {
    await page.getByRole('button', { name: 'Copy' }).click();
    await page.getByRole('button', { name: 'Copied' }).waitFor();
    const [program, ...words] = (await page.evaluate('navigator.clipboard.readText()')).split(' ');
    const app = App.create('pnpm12', { default: server.url });
    app.edit('.npmrc', (text) => `${text}${server.url.slice('http:'.length)}:_authToken=${password}\n`);
    succeeded(await app.exec(program, [...words, '--manager', 'pnpm']));
    assert.match(app.read('package.json'), new RegExp(words.at(-1).slice('sha256:'.length)));
  });

  await t.test('shows the tree of roles with their time left', async () => {
    assert.deepEqual(await page.locator('#roles b').allTextContents(), [
      'root',
      'timestamp',
      'snapshot',
      'targets',
      'acme',
    ]);
    assert.equal(await page.locator('#roles li li b').textContent(), 'acme');
    const times = await page.locator('#roles time').allTextContents();
    assert.deepEqual(times, ['64 days left', '23 hours left', '6 days left', '89 days left', '89 days left']);
    assert.deepEqual(await page.locator('.due').allTextContents(), ['64 days left']);
  });

  await t.test('lists releases, with names as text', async () => {
    const cells = await page.locator('td:not(:last-child)').allTextContents();
    assert.deepEqual(cells, ['@acme/ui@2.1.0', 'alice', 'left-pad@1.3.0', markup]);
    assert.deepEqual(problems, []);
  });

  await t.test('fits a phone', async () => {
    await page.setViewportSize({ width: 360, height: 900 });
    await page.emulateMedia({ colorScheme: 'dark' });
    assert.equal(await page.evaluate('document.documentElement.scrollWidth'), 360);
    if (process.env.SCREENSHOTS)
      await page.screenshot({ path: join(process.env.SCREENSHOTS, 'phone.png'), fullPage: true });
  });
});
