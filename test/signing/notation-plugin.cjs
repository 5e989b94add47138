#!/usr/bin/env node
// A Notation plugin after the contract, over `<id>.key` and `<id>.crt` beside it. A file `fault` there makes it misbehave.
const { constants, sign, X509Certificate } = require('node:crypto');
const { existsSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const { join } = require('node:path');

const here = (name) => join(__dirname, name);
const command = process.argv[2];
const request = JSON.parse(readFileSync(0, 'utf8'));
const fault = existsSync(here('fault')) ? readFileSync(here('fault'), 'utf8') : '';
writeFileSync(here('seen.json'), JSON.stringify({ request, env: process.env }));

function fail(errorCode, errorMessage) {
  console.error(JSON.stringify({ errorCode, errorMessage }));
  process.exit(1);
}

function answer() {
  if (command === 'get-plugin-metadata') {
    const capabilities = [`SIGNATURE_GENERATOR.${fault === 'envelope' ? 'ENVELOPE' : 'RAW'}`];
    const supportedContractVersions = [fault === 'contract' ? '2.0' : '1.0'];
    return { name: 'vault', description: 'test', version: '1.0.0', url: '', supportedContractVersions, capabilities };
  }
  if (request.contractVersion !== '1.0') fail('UNSUPPORTED_CONTRACT_VERSION', 'only 1.0');
  if (!existsSync(here(`${request.keyId}.key`))) fail('VALIDATION_ERROR', 'no such key');
  const certificate = new X509Certificate(readFileSync(here(`${request.keyId}.crt`)));
  const { modulusLength, namedCurve } = certificate.publicKey.asymmetricKeyDetails;
  const keySpec = modulusLength ? `RSA-${modulusLength}` : `EC-${/\d{3}/.exec(namedCurve)}`;
  const keyId = fault === 'other-id' ? 'other' : request.keyId;
  if (command === 'describe-key') return { keyId, keySpec };

  if (fault === 'denied') fail('ACCESS_DENIED', 'the role may not sign');
  if (fault === 'throttled-once') {
    rmSync(here('fault'));
    fail('THROTTLED', 'slow down');
  }
  const bits = /3072|384/.test(keySpec) ? 384 : 256;
  if (request.keySpec !== keySpec || request.hashAlgorithm !== `SHA-${bits}`) fail('VALIDATION_ERROR', 'wrong hash');
  const pss = { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: bits / 8 };
  const signature = sign(`sha${bits}`, Buffer.from(request.payload, 'base64'), {
    key: readFileSync(here(`${keyId}.key`)),
    ...(modulusLength ? pss : { dsaEncoding: fault === 'der' ? 'der' : 'ieee-p1363' }),
  });
  return {
    keyId,
    signature: signature.toString('base64'),
    signingAlgorithm: `${modulusLength ? 'RSASSA-PSS' : 'ECDSA'}-SHA-${bits}`,
    certificateChain: [certificate.raw.toString('base64')],
  };
}

console.log(fault === 'chatter' ? 'starting up' : JSON.stringify(answer()));
