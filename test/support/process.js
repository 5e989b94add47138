import { spawn } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const TOP = fileURLToPath(new URL('../..', import.meta.url));
export const CLI = join(TOP, 'dist/cli/main.js');

let scratch;
/** A new empty folder, removed when the process ends. */
export function tempDir(name = 'dir') {
  if (!scratch) {
    scratch = realpathSync(mkdtempSync(join(tmpdir(), 'tufguard-test-')));
    if (!process.env.KEEP_TEST_FILES)
      process.once('exit', () => rmSync(scratch, { recursive: true, force: true, maxRetries: 3 }));
  }
  return mkdtempSync(join(scratch, `${name}-`));
}

/** Writes `{ 'relative/path': content }` below a folder; objects become JSON. */
export function writeFiles(dir, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(dir, name)), { recursive: true });
    const isData = typeof content !== 'string' && !(content instanceof Uint8Array);
    writeFileSync(join(dir, name), isData ? `${JSON.stringify(content, null, 2)}\n` : content);
  }
  return dir;
}

/** Resolves to `{ code, signal, stdout, stderr, output }`. The promise has the process as `child`. */
export function run(command, args, { input, timeout = 180_000, ...options } = {}) {
  const child = spawn(command, args, { ...options, timeout, killSignal: 'SIGKILL' });
  const result = { stdout: '', stderr: '', output: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      result[name] += text;
      result.output += text;
    });
  }
  child.stdin.on('error', () => {});
  // With null, standard input stays open for the caller.
  if (input !== null) child.stdin.end(input);
  const done = new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (code, signal) => resolve({ ...result, code, signal }));
  });
  return Object.assign(done, { child });
}

/** Variables for a user with this home, and none of this machine's configuration. */
export function isolatedEnv(home, extra = {}) {
  return {
    PATH: `${dirname(process.execPath)}${delimiter}${process.env.PATH}`,
    HOME: home,
    NO_COLOR: '1',
    TUFGUARD_CACHE_DIR: join(home, 'tufguard-cache'),
    ...extra,
  };
}

export function tufguard(args, options) {
  return run(process.execPath, [CLI, ...args], options);
}

export function succeeded(result) {
  if (result.code !== 0) throw new Error(`Exit code ${result.code ?? result.signal}:\n${result.output}`);
  return result;
}

export function which(program) {
  const folders = [...process.env.PATH.split(delimiter), '/usr/sbin'];
  return folders.map((dir) => join(dir, program)).find((file) => existsSync(file));
}

/** Test options that skip when a system package is missing. Under CI that is a failure. */
export function needs(debianPackage, found) {
  if (found) return {};
  if (process.env.CI) throw new Error(`The Debian package ${debianPackage} is missing; .ci/run should install it.`);
  return { skip: `needs the Debian package ${debianPackage}` };
}
