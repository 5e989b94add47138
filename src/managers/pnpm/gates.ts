/** The process behind the pnpmfile: both gates, for as long as one pnpm command runs. */
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { json } from 'node:stream/consumers';
import { dict } from '../../base/data.js';
import { tuneForShortRun } from '../../base/engine.js';
import { asTufguardError, codeOf, TufguardError } from '../../base/errors.js';
import { writeAtomic } from '../../base/files.js';
import { splitSpec } from '../../base/npm/names.js';
import { errorLines, printError } from '../../base/terminal.js';
import { operandsOf } from '../../install/arguments.js';
import { registryGateway } from '../../install/gateway/registry.js';
import { newSecret } from '../../install/gateway/secret.js';
import { createGateway, sendJson } from '../../install/gateway/serve.js';
import { needVersion } from '../../install/programs.js';
import { RegistryInstall } from '../../install/registry-install.js';
import type { Lock } from '../../lockfiles/lock.js';
import { parsePnpmLock, PNPM_LOCK, readPnpmLocks, specifiersOf } from '../../lockfiles/pnpm.js';
import { npmrcFromArguments, registriesIn } from '../../net/npmrc.js';
import { privateDir } from '../../project/cache-dir.js';
import { requireProject } from '../../project/project.js';
import { digestOf } from '../../tuf/hashes.js';
import { cacheFor, listenAt, rememberedAddress } from './metadata-cache.js';
import { addressFileName, type Answer, type Question, type Start, type Started } from './protocol.js';
import { recordRegistries } from './recorded-routes.js';
import { pnpmSettings } from './settings.js';

const RESOLVING = ['add', 'update', 'up', 'upgrade'];

function isRunning(pid: number): boolean {
  try {
    process.kill(pid, 0);
    // Whoever started pnpm may be waiting for the output that we share before it collects pnpm's exit code.
    return process.platform !== 'linux' || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

/** Whether a withdrawn version may stay until the new lockfile is checked: only if that comes before linking. */
function isUpdating({ major, command, args }: Start): boolean {
  if (args.includes('--frozen-lockfile')) return false;
  return (major < 12 && RESOLVING.includes(command)) || (args.includes('--lockfile-only') && command !== 'fetch');
}

async function answer(install: RegistryInstall, start: Start, question: Question): Promise<Answer> {
  if (question.kind === 'packages') {
    await install.lockGate([{ file: "pnpm's index", dir: install.gate.dir, entries: question.entries }]);
    return {};
  }
  // Without a lockfile, pnpm 12 passes an empty one.
  if (Object.keys(dict(question.lockfile)).length === 0) return {};
  const dir = question.dir ?? start.lockfileDir;
  const lock = parsePnpmLock(question.lockfile, dir);
  install.guard.report.recount();
  if (question.kind === 'resolved') await install.lockGate([lock], { adding: specifiersOf(question.lockfile, dir) });
  else await install.lockGate([lock], { updating: isUpdating(start) });
  const superseded = question.kind === 'wanted' && RESOLVING.includes(start.command);
  return { summary: superseded ? undefined : await install.finish() };
}

function lockOnDisk({ command, lockfileDir }: Start): Lock | undefined {
  try {
    // Earlier documents hold what pnpm installed before any hook ran.
    return readPnpmLocks(lockfileDir).at(-1);
  } catch (error) {
    // An install mends merge conflicts and old formats itself, and shows the result to preResolution.
    if (codeOf(error) === 'LOCKFILE_INVALID' && ['install', 'i', ...RESOLVING].includes(command)) return undefined;
    throw error;
  }
}

async function open(install: RegistryInstall, start: Start): Promise<Started> {
  const { gate } = install;
  const { guard, router } = gate;
  const filtersAll = guard.policy.hasDenials();
  const scopes = router.scopes().filter((scope) => filtersAll || router.routeScope(scope).repository);
  const overridden = Object.keys(registriesIn(npmrcFromArguments(start.args))).find(
    (scope) => scopes.includes(scope) || scopes.includes('default'),
  );
  if (start.major > 10 && overridden !== undefined) {
    throw new TufguardError('MANAGER_UNSUPPORTED', `On pnpm ${start.major} a registry flag overrides the hook.`, {
      hint: 'Set the mirror in pnpm_config_registry or your own .npmrc, where it is held to the signed metadata.',
    });
  }

  gate.warmUp(false);
  const lock = lockOnDisk(start);
  if (!lock || RESOLVING.includes(start.command)) gate.warmUp(start.command !== 'add');
  if (start.command === 'add') install.expect(operandsOf(start.args, 'add'));

  const remembered = rememberedAddress(start.projectDir);
  // pnpm 10 writes the address into node_modules, where others may read it. Offline, a gateway has nothing to lend.
  const secret = start.major === 10 && !guard.http.settings.offline ? newSecret() : remembered.secret;
  const server = createGateway(
    registryGateway(gate, {
      secret,
      archives: !start.lockfileHasUrls,
      async control(request, response) {
        const question = (await json(request)) as Question;
        sendJson(response, 200, await answer(install, start, question).catch((error) => refused(install, error)));
      },
    }),
  );
  const port = await listenAt(server, start.projectDir, remembered, secret);
  const url = `http://127.0.0.1:${port}/${secret}/`;

  if (lock) await install.lockGate([lock], { updating: isUpdating(start) });
  const versions = router.repositories().map((repository) =>
    guard.enforce(
      `packages from ${repository.url}`,
      async () => (await (await repository.client()).refresh()).snapshot,
      () => newSecret() as unknown,
    ),
  );
  const routes = scopes.map((scope) => router.routeScope(scope).registry);
  // Cached indexes point at the URL, and pnpm 10 keys them by its port alone.
  const state = JSON.stringify([
    url,
    start.projectDir,
    guard.project.config,
    guard.level,
    routes,
    await Promise.all(versions),
  ]);
  if (start.major >= 12) {
    const file = join(privateDir('pnpm'), addressFileName(start.pnpmPid));
    writeAtomic(file, url, 0o600);
    process.once('exit', () => {
      rmSync(file, { force: true });
      recordRegistries(start.stateDir, start.registries);
    });
  }
  return { url, scopes, cacheDir: cacheFor(port, digestOf('sha256', state)) };
}

function refused(install: RegistryInstall | undefined, cause: unknown): { refused: string } {
  const error = asTufguardError(cause);
  if (install) install.refuse(error);
  else printError(error);
  if (error.code === 'UNSIGNED' && error.subject) {
    const name = splitSpec(error.subject)[0];
    return {
      refused: `${errorLines(error)[0]}. To move ${PNPM_LOCK} off it, run "pnpm update ${name} --lockfile-only".`,
    };
  }
  return { refused: errorLines(error)[0] ?? '' };
}

export async function runPnpmGateway(): Promise<void> {
  tuneForShortRun();
  const start = JSON.parse(
    await new Promise<string>((resolve) => createInterface(process.stdin).once('line', resolve)),
  ) as Start;
  setInterval(() => isRunning(start.pnpmPid) || process.exit(), 20);
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit());
  let install: RegistryInstall | undefined;
  let started: Started;
  try {
    needVersion('pnpm', String(start.major), [10, 11, 12]);
    install = new RegistryInstall(requireProject(start.projectDir), pnpmSettings(start.projectDir, start.npmrc));
    started = await open(install, start);
  } catch (error) {
    started = refused(install, error);
  }
  process.stdout.write(`${JSON.stringify(started)}\n`);
}
