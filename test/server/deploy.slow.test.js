import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { parse } from 'yaml';
import { needs, run, succeeded, tempDir, TOP, which, writeFiles } from '../support/process.js';
import { repository, request, serve } from './support.js';

const ALERTS = join(TOP, 'deploy/alerts.yml');
const { rules } = parse(readFileSync(ALERTS, 'utf8')).groups[0];
const ADVISORY = { id: 'MAL-1', affected: [{ package: { ecosystem: 'npm', name: 'bad' }, versions: ['1.0.0'] }] };

test('systemd finds no fault in the unit', needs('systemd', which('systemd-analyze')), async () => {
  const { output } = succeeded(await run('systemd-analyze', ['verify', join(TOP, 'deploy/tufguard.service')]));
  // An unknown setting is only a warning.
  assert.doesNotMatch(output, /tufguard\.service/);
});

test(
  "each alert fires on its fault, and none on a healthy server's figures",
  needs('prometheus', which('promtool')),
  async (t) => {
    // Nothing listens upstream, and nothing is asked of it.
    const nowhere = 'http://127.0.0.1:9/';
    const upstream = {
      url: nowhere,
      metadataUrl: nowhere,
      malware: writeFiles(tempDir('osv'), { 'a.json': ADVISORY }),
    };
    const server = await serve({ repo: (await repository()).dir, upstream });
    t.after(() => server.stop());
    await request(`${server.url}-/ping`);
    const text = (await request(`${server.url}-/metrics`)).bytes.toString();
    const healthy = Object.fromEntries(
      [...text.matchAll(/^(tufguard_\S+) (\S+)$/gm)].map(([, series, value]) => [series, `${value}x90`]),
    );
    const of = (name, labels = '') => `tufguard_${name}{repository="default"${labels}}`;
    const timestamp = of('role_expiry_seconds', ',role="timestamp"');
    const faults = {
      Down: ['up{job="tufguard"}', '0x90'],
      InstallsFail: ['tufguard_can_install', '0x90'],
      CannotPublish: ['tufguard_can_publish', '0x90'],
      RoleExpiring: [timestamp, '20000x90'],
      RoleAboutToExpire: [timestamp, '60x90'],
      RoleOutlivesLifetime: [timestamp, '8726400x90'],
      Errors: ['tufguard_requests_total{route="file",status="503"}', '0+10x90'],
      ReloadFailed: ['tufguard_reload_ok', '0x90'],
      CertificateExpiring: ['tufguard_tls_expiry_seconds', '3600x90'],
      UpstreamDown: [of('upstream_up'), '0x90'],
      UpstreamChangedBytes: [of('upstream_versions_total', ',event="changed"'), '0x60 1x30'],
      QuotaNearlyUsed: [of('upstream_stored_bytes'), '1e15x90'],
      MalwareFeedDown: [of('malware_feed_up'), '0x90'],
    };
    assert.deepEqual(
      Object.keys(faults).map((name) => `Tufguard${name}`),
      rules.map(({ alert }) => alert),
    );
    const unseen = Object.keys(faults).filter((name) => !(faults[name][0] in healthy));
    assert.deepEqual(unseen, ['Down', 'Errors', 'CertificateExpiring']);

    const firing = (series, selector, count) => ({
      input_series: Object.entries(series).map(([name, values]) => ({ series: name, values })),
      promql_expr_test: [
        {
          expr: `count(ALERTS{alertstate="firing"${selector}}) or vector(0)`,
          eval_time: '80m',
          exp_samples: [{ labels: '{}', value: count }],
        },
      ],
      interval: '1m',
    });
    const tests = Object.entries(faults).map(([name, [series, values]]) =>
      firing({ ...healthy, [series]: values }, `,alertname="Tufguard${name}"`, 1),
    );
    const cwd = writeFiles(tempDir('alerts'), {
      'tests.yml': { rule_files: [ALERTS], tests: [firing(healthy, '', 0), ...tests] },
    });
    succeeded(await run(which('promtool'), ['test', 'rules', 'tests.yml'], { cwd }));
  },
);
