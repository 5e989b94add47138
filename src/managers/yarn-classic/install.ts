import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { optionalString } from '../../base/data.js';
import { beforeDashes, flagValue, operandsOf, withoutFlags } from '../../install/arguments.js';
import { type ProxiedRun, runProxied } from '../../install/behind-proxy.js';
import { installDir } from '../../install/install-dir.js';
import type { Launch } from '../../install/launch.js';
import { needHookPoint } from '../../install/programs.js';
import { pathWithShims } from '../../install/script-shims.js';
import type { Lock } from '../../lockfiles/lock.js';
import { writtenClassicLocks } from '../../lockfiles/yarn-classic.js';
import type { Npmrc } from '../../net/npmrc.js';
import type { Project } from '../../project/project.js';
import { BarredRequests } from './barred.js';
import { classicCacheLayout } from './cache-layout.js';
import type { ClassicCommand } from './command.js';
import { JOURNAL, killFetching, removeHalfMade } from './half-made.js';
import { stageMirror } from './offline-mirror.js';
import { forYarnAlone, realYarn } from './real-yarn.js';
import { classicConfig, classicPlaces, classicSettings, VERIFIED, yarnrcFlags } from './settings.js';
import { stopsAtBarred } from './try-barring.js';
import { removeUnseenUnplugged } from './unplugged.js';

/** Where Yarn works: `--cwd` counts on the command line and in a .yarnrc. */
export function yarnCwd({ name }: ClassicCommand, args: readonly string[]): string {
  return resolve(flagValue([...yarnrcFlags(process.cwd(), name, args), ...beforeDashes(args)], '--cwd') ?? '.');
}

/** The folders in which `yarn link` may have registered a package. For root, Yarn has a home of its own. */
function linkFolders(cwd: string, flags: readonly string[]): string[] {
  const { XDG_DATA_HOME, LOCALAPPDATA } = process.env;
  return [
    flagValue(flags, '--link-folder'),
    XDG_DATA_HOME && join(XDG_DATA_HOME, 'yarn/link'),
    LOCALAPPDATA && join(LOCALAPPDATA, 'Yarn/Data/link'),
    ...[homedir(), '/usr/local/share'].map((home) => join(home, '.config/yarn/link')),
  ].flatMap((folder) => (folder ? resolve(cwd, folder) : []));
}

const journalIn = (folder: string): string => join(folder, 'journal');

/** Yarn is told the routes that the gateway watches, so that no source of settings that we missed can differ. */
function environment(
  launch: Launch,
  config: Npmrc,
  mirror: string,
  bundle: string,
  barred: BarredRequests,
): NodeJS.ProcessEnv {
  const { gate, proxy, folder, caFile } = launch;
  const ours = { proxy: proxy.url, https_proxy: proxy.url, cafile: caFile(), yarn_offline_mirror: mirror };
  const routes = gate.router
    .scopes()
    .map(
      (scope) =>
        [scope === 'default' ? 'registry' : `${scope}:registry`, gate.router.routeScope(scope).registry] as const,
    );
  const settings = [...Object.entries(ours), ...routes];
  const names = settings.flatMap(([key, value]) =>
    [`yarn_${key}`, `npm_config_${key}`].map((name) => [name, value] as const),
  );
  const inherited = Object.keys(process.env).filter((name) => names.some(([other]) => other === name.toLowerCase()));
  // Yarn tells scripts its settings, and these four they are to have as the user set them.
  const forScripts = Object.keys(ours).map(
    (key) => [`npm_config_${key}`, optionalString(config[key.replaceAll('_', '-')])] as const,
  );
  return {
    ...forYarnAlone(
      bundle,
      {
        ...Object.fromEntries([...inherited.map((name) => [name, undefined] as const), ...names]),
        [JOURNAL]: journalIn(folder),
        ...barred.environment(launch),
      },
      Object.fromEntries(forScripts),
    ),
    PATH: pathWithShims(bundle),
    [VERIFIED]: gate.dir,
  };
}

export function installWithYarn(
  { name, kind, flagsAt }: ClassicCommand & Pick<ProxiedRun, 'kind'>,
  args: readonly string[],
  { project, cwd, bundle }: { project: Project; cwd: string; bundle: string },
): Promise<number> {
  const dir = installDir(cwd);
  const flags = [...yarnrcFlags(cwd, name, args), ...(flagsAt > 0 ? args : beforeDashes(args))];
  const config = classicConfig(cwd, flags);
  const mirror = optionalString(config['yarn-offline-mirror']);
  const hasMirror = Boolean(mirror) && mirror !== 'false';
  // An empty proxy flag overrides one in a .yarnrc, and lets the variable count. The secret must not be on a command line.
  const ours = (cacheDir: string): string[] => ['--cache-folder', cacheDir, '--proxy', '', '--https-proxy', ''];
  const theirs = (part: readonly string[]): string[] =>
    withoutFlags(part, '--cache-folder', '--preferred-cache-folder', '--proxy', '--https-proxy');
  const adding = name === 'add' ? operandsOf(args, name) : [];
  const written = (): Lock[] => (flags.includes('--no-lockfile') ? [] : writtenClassicLocks(dir));
  const barred = new BarredRequests(cwd);
  const program = realYarn(project.dir);
  if (kind === 'install') removeUnseenUnplugged(dir);
  return runProxied({
    name: 'yarn',
    majors: [1],
    program,
    kind: kind === 'install' && flags.includes('--frozen-lockfile') ? 'frozen' : kind,
    project,
    dir,
    adding,
    cacheLayout: classicCacheLayout,
    prefersCache: flags.includes('--prefer-offline'),
    settings: (folder) => classicSettings(folder, flags, folder === dir ? cwd : folder),
    async barRequests(gate) {
      for (const lock of written()) await barred.find(gate, lock, adding);
      if (!barred.isEmpty && gate.guard.level !== 'audit')
        needHookPoint('yarn', 'resolver that tufguard can watch', stopsAtBarred(program, bundle));
    },
    readLocks: () => written().map((lock) => barred.rest(lock)),
    places: () => ({ ...classicPlaces(cwd, flags), linksIn: linkFolders(cwd, flags) }),
    hasMirror,
    stopsAtRefusal: true,
    // It lays a retried download over a broken one, and --update-checksums takes any bytes.
    needsAllHosts: true,
    launch(launch) {
      const staged = hasMirror ? join(launch.folder, 'mirror') : undefined;
      // With --update-checksums, Yarn would take whatever the mirror holds.
      const passed = flags.includes('--update-checksums') ? [] : launch.passed;
      const prunes = String(config['yarn-offline-mirror-pruning']) === 'true' && kind === 'install';
      return {
        args: [...theirs(args.slice(0, flagsAt)), ...ours(launch.cacheDir), ...theirs(args.slice(flagsAt))],
        env: environment(launch, config, staged ?? 'false', bundle, barred),
        refusal: () => barred.refusal(launch),
        succeeded: staged && mirror ? stageMirror(resolve(cwd, mirror), staged, passed, prunes) : undefined,
        stopped() {
          killFetching(journalIn(launch.folder));
          removeHalfMade(journalIn(launch.folder), launch.cacheDir);
        },
      };
    },
  });
}
