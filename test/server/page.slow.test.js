import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { test } from 'node:test';
import { Publisher } from '../../dist/publisher/index.js';
import { listen } from '../publisher/support.js';
import { TOOLS } from '../support/managers.js';
import { needs, succeeded, tempDir, which, writeFiles } from '../support/process.js';
import { integrityOf } from '../support/tarball.js';
import { App } from '../support/world.js';
import { pack, passphrase, publish, quickKey, repository, request, serve } from './support.js';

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

  const token = await repo.token(['*'], { subject: 'bob' });
  for (const version of ['2.2.0', '2.3.0']) await publish(server.url, token, '@acme/ui', version);
  await request(`${server.url}@acme/ui/-/ui-2.3.0.tgz/-rev/1`, { method: 'DELETE', token });
  const owner = await Publisher.open(repo.dir, { passphrase });
  await owner.deprecate('@acme/ui', '2.1.0', markup);
  await owner.publish();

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
  const shoot = (name) =>
    process.env.SCREENSHOTS && page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
  await shoot('page');

  await t.test('copies a command that protects its scope, and leaves the default registry alone', async () => {
    await page.getByRole('button', { name: 'Copy' }).first().click();
    await page.getByRole('button', { name: 'Copied' }).waitFor();
    const [program, ...words] = (await page.evaluate('navigator.clipboard.readText()')).split(' ');
    const app = App.create('pnpm12', { default: 'http://127.0.0.1:9/' });
    app.edit('.npmrc', (text) => `${text}${server.url.slice('http:'.length)}:_authToken=${password}\n`);
    succeeded(await app.exec(program, [...words, '--manager', 'pnpm']));
    assert.match(app.read('package.json'), new RegExp(words.at(-3).slice('sha256:'.length)));
    assert.match(app.read('.npmrc'), /^registry=http:..127.0.0.1:9.$/m);
    assert.ok(app.read('.npmrc').includes(`@acme:registry=${server.url}`));
    assert.ok((await page.locator('pre').last().textContent()).startsWith(`@acme:registry=${server.url}\n//127`));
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
    assert.deepEqual(cells.slice(4), ['@acme/ui@2.1.0', 'alice', 'left-pad@1.3.0', markup]);
    assert.deepEqual(problems, []);
  });

  await t.test('finds a package, and shows who signed and who revoked its versions', async () => {
    await page.getByRole('searchbox').fill(`"${markup}`);
    await Promise.all([page.waitForURL(/q=/), page.keyboard.press('Enter')]);
    assert.equal(await page.getByRole('searchbox').inputValue(), `"${markup}`);
    await page.goto(`${server.url}?q=ACME`);
    assert.deepEqual(await page.locator('#packages a').allTextContents(), ['@acme/ui']);
    await Promise.all([page.waitForURL(/web/), page.locator('#packages a').click()]);
    const rows = (id) => page.locator(`#${id} tbody tr`).allTextContents();
    assert.match((await rows('versions')).join('|'), /^2.2.0latestacme key \w{8}bob.*\|2.1.0Deprecated: <img.*alice/);
    assert.match((await rows('revoked')).join('|'), /^2.3.0Withdrawn by bob/);
    assert.deepEqual(problems, []);
    await shoot('package');
  });

  await t.test("shows what a proxy holds back, and offers it as a project's default registry", async (t) => {
    const daysAgo = (days) => new Date(Date.now() - days * 86_400_000).toISOString();
    const time = { '1.0.0': daysAgo(30), '1.1.0': daysAgo(20), '1.2.0': daysAgo(10), '2.0.0': daysAgo(0.5) };
    const upstream = await listen(t, ({ url }, response) => {
      const [, wanted] = /-([\d.]+)\.tgz$/.exec(url) ?? [];
      const dist = (version) => ({
        tarball: `${upstream}tool/-/tool-${version}.tgz`,
        integrity: integrityOf(pack('tool', version)),
      });
      const versions = Object.fromEntries(
        Object.keys(time).map((version) => [version, { name: 'tool', version, dist: dist(version) }]),
      );
      response.end(
        wanted
          ? pack('tool', wanted)
          : JSON.stringify({ name: 'tool', 'dist-tags': { latest: '2.0.0' }, versions, time }),
      );
    });
    const affected = [{ package: { ecosystem: 'npm', name: 'tool' }, versions: ['1.1.0'] }];
    const malware = writeFiles(tempDir('osv'), { 'MAL-1.json': { id: 'MAL-2026-1', modified: daysAgo(1), affected } });
    const proxy = await serve({
      repo: (await repository()).dir,
      upstream: { url: upstream, malware, metadataUrl: upstream },
    });
    t.after(() => proxy.stop());
    assert.equal((await request(`${proxy.url}-/web/tool`)).status, 404);
    assert.equal((await request(`${proxy.url}tool/-/tool-1.2.0.tgz`)).status, 200);
    await page.goto(proxy.url);
    assert.match(await page.locator('pre').first().textContent(), /--pin sha256:\w+$/);
    await page.goto(`${proxy.url}-/web/tool`);
    const text = (id) => page.locator(`#${id} tbody`).textContent();
    assert.match(await text('waiting'), /^2.0.0Too young.*in 2 days/);
    assert.match(await text('malware'), /1.1.0MAL-2026-1/);
    assert.match(await text('versions'), /^1.2.0latesttargets.*1.0.0not fetched yet/);
    await shoot('proxied');
  });

  await t.test('fits a phone', async () => {
    await page.setViewportSize({ width: 360, height: 900 });
    await page.emulateMedia({ colorScheme: 'dark' });
    for (const path of ['-/web/@acme/ui', '']) {
      await page.goto(server.url + path);
      assert.equal(await page.evaluate('document.documentElement.scrollWidth'), 360);
      await shoot(path ? 'phone-package' : 'phone');
    }
  });
});
