/** The process behind the pnpmfile: a registry on loopback that also answers the hook, for one pnpm command. */
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { createInterface } from 'node:readline';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { asTufguardError, TufguardError } from '../../base/errors.js';
import { writeAtomic } from '../../base/files.js';
import { splitSpec } from '../../base/npm/names.js';
import { isRunning } from '../../base/process.js';
import { errorLines, printError } from '../../base/terminal.js';
import { newSecret } from '../../install/gateway/secret.js';
import { createGateway, sendJson } from '../../install/gateway/serve.js';
import { needVersion } from '../../install/programs.js';
import { RegistryInstall } from '../../install/registry-install.js';
import { pathWithShims } from '../../install/script-shims.js';
import { settingsBelow } from '../../install/settings.js';
import { PNPM_LOCK } from '../../lockfiles/pnpm.js';
import { npmrcFromArguments, registriesIn } from '../../net/npmrc.js';
import { privateDir } from '../../project/cache-dir.js';
import { requireProject } from '../../project/project.js';
import { digestOf } from '../../tuf/hashes.js';
import { DirectArchives } from './direct.js';
import { completedAt, LATE_REFUSAL, lateGateways, looksUpToDate, markRunning } from './ending.js';
import { unlistedMembers } from './lockfiles.js';
import { cacheFor, listenAt, rememberedAddress } from './metadata-cache.js';
import {
  addressFileName,
  type Answer,
  markedLine,
  type Opened,
  type Question,
  type Start,
  type Started,
} from './protocol.js';
import { recordGateway, recordRegistries } from './recorded-routes.js';
import { Routes } from './routes.js';
import { Session } from './session.js';
import { PNPM_MAJORS, pnpmSettings } from './settings.js';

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

function refuseRegistryFlag({ args, version }: Start, scopes: readonly string[]): void {
  const flagged = Object.keys(registriesIn(npmrcFromArguments(args)));
  if (parseInt(version) < 11 || !flagged.some((scope) => scopes.includes(scope) || scopes.includes('default'))) return;
  throw new TufguardError('MANAGER_UNSUPPORTED', `On pnpm ${parseInt(version)} a registry flag overrides the hook.`, {
    hint: 'Set the mirror in pnpm_config_registry or your own .npmrc, where it is held to the signed metadata.',
  });
}

/** An unsigned index gains versions, and a version comes of age, while no signed state changes. pnpm would not ask again. */
function needsNewIndexes(
  { guard, router }: RegistryInstall['gate'],
  { command, args, lockfileDir, topDir }: Start,
): boolean {
  if (guard.http.settings.offline || args.includes('--prefer-offline')) return false;
  if (['install', 'i', 'fetch'].includes(command) && existsSync(join(lockfileDir ?? topDir, PNPM_LOCK))) return false;
  const { config } = guard.project;
  const waits = [config, ...(config.policy ?? [])].some(({ minimumAge }) => minimumAge !== undefined);
  return waits || router.scopes().some((scope) => router.routeScope(scope).source?.signsIndexes === false);
}

async function open(install: RegistryInstall, session: Session, start: Start): Promise<Opened> {
  const { gate } = install;
  const { guard, router } = gate;
  const routes = new Routes(gate, start.prefixes);
  refuseRegistryFlag(start, routes.scopes);
  const { hasUrls, ...opened } = await session.open();

  const remembered = rememberedAddress(start.topDir);
  // Before 11, pnpm writes the address into node_modules, where others may read it. Offline, a gateway has nothing to lend.
  const secret = parseInt(start.version) < 11 && !guard.http.settings.offline ? newSecret() : remembered.secret;
  const answer = (question: Question): Promise<Answer> =>
    session.answer(question).catch((error) => {
      session.discardIfLinked(question);
      return refused(install, error);
    });
  const server = createGateway(
    routes.handler({
      secret,
      archives: !hasUrls,
      direct: new DirectArchives(install, start),
      control: async (request, response) => sendJson(response, 200, await answer((await json(request)) as Question)),
    }),
  );
  const port = await listenAt(server, start.topDir, remembered, secret);
  const url = `http://127.0.0.1:${port}/${secret}/`;

  const versions = router.repositories().map((repository) =>
    guard.enforce(
      `packages from ${repository.url}`,
      async () => (await (await repository.client()).refresh()).snapshot,
      () => newSecret() as unknown,
    ),
  );
  // Cached indexes point at the URL, and pnpm 10 keys them by its port alone.
  const state = JSON.stringify([
    url,
    hasUrls,
    start.topDir,
    guard.project.config,
    guard.level,
    routes.scopes.map((scope) => router.routeScope(scope).registry),
    await Promise.all(versions),
  ]);
  const [shims = ''] = pathWithShims(__filename).split(delimiter);
  return {
    ...opened,
    ...routes.at(url),
    url,
    shims,
    scriptShell: session.scripts.shell(url),
    sharesBuilds: session.scripts.sharesBuilds,
    cacheDir: cacheFor(port, digestOf('sha256', state), needsNewIndexes(gate, start)),
  };
}

/** Returns what is left to do when pnpm 12 has ended. */
async function serveNative(
  install: RegistryInstall,
  session: Session,
  start: Start,
  opened: Opened,
): Promise<() => Promise<void>> {
  const { guard } = install;
  const file = join(privateDir('pnpm'), addressFileName(start.pnpmPid));
  writeAtomic(file, opened.url, 0o600);
  markRunning(start);
  process.once('exit', () => {
    rmSync(file, { force: true });
    recordRegistries(start);
  });
  if (looksUpToDate(start)) await install.atOnce(() => session.finish());
  recordGateway(start, opened);
  const before = completedAt(start);
  return async () => {
    const isComplete = start.command === 'deploy' || completedAt(start) > before;
    // A script may follow at once, and pnpm would install again for it while the record names us.
    recordRegistries(start);
    if (session.scripts.hasRefused) await session.finish();
    const isRefused = guard.level !== 'audit' && guard.report.problems.length > 0;
    if (!isRefused && (isComplete || session.hasFinished)) await session.finish();
  };
}

export async function runPnpmGateway(): Promise<void> {
  const start = JSON.parse(
    await new Promise<string>((resolve) => createInterface(process.stdin).once('line', resolve)),
  ) as Start;
  let install: RegistryInstall | undefined;
  let afterPnpm: (() => Promise<void>) | undefined;
  void (async () => {
    while (isRunning(start.pnpmPid)) await sleep(20);
    await afterPnpm?.().catch((error) => {
      refused(install, error);
      if (process.env[LATE_REFUSAL]) writeFileSync(process.env[LATE_REFUSAL], '');
    });
    process.exit();
  })();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit());

  let started: Started;
  try {
    needVersion('pnpm', start.version, PNPM_MAJORS);
    await lateGateways(start.projectDir);
    const project = requireProject(start.projectDir);
    const settings = settingsBelow(project, start.topDir, (dir) => pnpmSettings(dir, start.npmrc));
    install = new RegistryInstall(project, settings, start.topDir, unlistedMembers(start));
    const session = new Session(install, start);
    started = await open(install, session, start);
    if (parseInt(start.version) >= 12) afterPnpm = await serveNative(install, session, start, started);
  } catch (error) {
    started = refused(install, error);
  }
  process.stdout.write(markedLine(started));
}
