/** The hook's side of the talk with its gateway process. */
import { spawn, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import type { Socket } from 'node:net';
import { basename, join } from 'node:path';
import { privateDir } from '../../project/cache-dir.js';
import {
  addressFileName,
  type Answer,
  markedIn,
  markedLine,
  type Question,
  type Start,
  type Started,
} from './protocol.js';

/** A standalone pnpm is its own `execPath`. */
const NODE = /^pnpm/i.test(basename(process.execPath)) ? 'node' : process.execPath;
const NOT_STARTED = { refused: "tufguard's gateway did not start." };
const LOST = {
  refused: 'tufguard\'s gateway is not running, so nothing can be verified (GATEWAY_LOST). Run "pnpm install".',
};

export function startGateway(start: Start): Promise<Started> {
  // A small young generation keeps the gateway's memory down, and costs it no time.
  const child = spawn(NODE, ['--max-semi-space-size=4', __filename, 'pnpm-gateway'], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  child.stdin.on('error', () => undefined).write(`${JSON.stringify(start)}\n`);
  return new Promise((resolve, reject) => {
    let output = '';
    child.stdout.setEncoding('utf8').on('data', (chunk: string) => {
      const started = markedIn((output += chunk));
      if (started === undefined) return;
      for (const handle of [child, child.stdin as Socket, child.stdout as Socket]) handle.unref();
      resolve(started as Started);
    });
    child.once('error', reject).once('close', () => resolve(NOT_STARTED));
  });
}

/** `gateway` is its URL, or the process id of the pnpm 12 that it serves. */
export async function askGateway(gateway: string | number | undefined, question: Question): Promise<Answer> {
  if (gateway === undefined) return LOST;
  const { request } = await import('node:http');
  const { json } = await import('node:stream/consumers');
  return new Promise<Answer>((resolve, reject) => {
    const url =
      typeof gateway === 'string' ? gateway : readFileSync(join(privateDir('pnpm'), addressFileName(gateway)), 'utf8');
    // An agent of its own: a kept connection would keep pnpm alive, and the default one may use a proxy.
    const post = request(`${url}-/tufguard`, { method: 'POST', agent: false }, (response) => {
      if (response.statusCode === 200) resolve(json(response) as Promise<Answer>);
      else reject(new Error(`HTTP ${response.statusCode}`));
    });
    post.on('error', reject).end(JSON.stringify(question));
  }).catch(() => LOST);
}

type Errand = { readonly start: Start } | { readonly url: string; readonly question: Question };

/** Where pnpm waits for no promise, a short-lived copy of the hook does the waiting. */
function runErrand(errand: Errand): unknown {
  const { stdout, status } = spawnSync(NODE, [__filename], {
    input: JSON.stringify(errand),
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  return status === 0 ? markedIn(stdout.toString()) : undefined;
}

export const startGatewaySync = (start: Start): Started => (runErrand({ start }) ?? NOT_STARTED) as Started;
export const askGatewaySync = (url: string, question: Question): Answer => runErrand({ url, question }) ?? LOST;

export async function serveErrand(): Promise<void> {
  const { json } = await import('node:stream/consumers');
  const errand = (await json(process.stdin)) as Errand;
  const result = await ('start' in errand ? startGateway(errand.start) : askGateway(errand.url, errand.question));
  process.stdout.write(markedLine(result));
}
