import assert from 'node:assert/strict';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { test } from 'node:test';
import { issueCertificates } from '../../dist/install/gateway/certificate.js';
import { defaultAuthorities } from '../../dist/net/authorities.js';

test("an authority in the system's store is trusted", { skip: process.platform !== 'linux' && 'needs Linux' }, (t) => {
  const [{ ca }, other] = [issueCertificates(['127.0.0.1']), issueCertificates(['127.0.0.1'])];
  // A test may not change the machine's store, so only reading it is replaced.
  const { readFileSync } = fs;
  t.mock.method(fs, 'readFileSync', (file, ...rest) =>
    file === '/etc/ssl/certs/ca-certificates.crt' ? ca : readFileSync(file, ...rest),
  );
  syncBuiltinESMExports();
  assert.deepEqual(
    [ca, other.ca].map((pem) => defaultAuthorities().includes(pem.trim())),
    [true, false],
  );
});
