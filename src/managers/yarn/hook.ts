/** The Yarn 4 plugin. It loads on every Yarn command, so it only sets traps; guard.cjs is read when one is sprung. */
import { delimiter, resolve } from 'node:path';
import type { Dict } from '../../base/data.js';
import { loadBundle } from '../../project/load-bundle.js';
import type { Session } from './gates.js';
import type { Configuration, Core, Ident, InstallOptions, Project, Yarn } from './internals.js';

type Resolve = (this: unknown, ident: Ident, ...rest: unknown[]) => Promise<unknown>;
type Resolvers = Record<string, { prototype: Record<string, Resolve | undefined> } | undefined>;
type Request = { target: string | URL; method: string; jsonResponse?: boolean };
type Bundle = { openYarnSession(...args: ConstructorParameters<typeof Session>): Promise<Session> };

const SESSION = Symbol.for('tufguard.session');
type Holder = { [SESSION]?: Promise<Session> | null };

function setTraps(yarn: Yarn, fromYarn: (name: string) => unknown, holder: Holder, plugin: Dict): void {
  const { core } = yarn;
  const session = (configuration: Configuration): Promise<Session> => {
    // `yarn dlx` lists the plugin only if it starts beside our .yarnrc.yml, but the traps are set all the same.
    if (!configuration.plugins.has(name)) configuration.plugins.set(name, plugin);
    return (holder[SESSION] ??= loadBundle<Bundle>(resolve(__dirname, 'guard.cjs'), 'yarn-plugin').openYarnSession(
      yarn,
      configuration,
      resolve(__dirname, '../..'),
    ));
  };
  const trap = <T extends object, K extends keyof T & string>(
    owner: T | undefined,
    key: K,
    wrap: (original: NonNullable<T[K]>) => T[K],
  ): void => {
    const original = owner?.[key];
    if (!owner || typeof original !== 'function')
      throw new Error(`tufguard: this Yarn has no ${key}, so it cannot be protected (MANAGER_UNSUPPORTED).`);
    owner[key] = wrap(original);
  };

  trap(
    core.Project.prototype,
    'install',
    (original) =>
      async function (this: Project, options) {
        await (await session(this.configuration)).prepare(this, options);
        return original.call(this, options);
      },
  );
  trap(
    core.Project.prototype,
    'fetchEverything',
    (original) =>
      async function (this: Project, options) {
        await (await session(this.configuration)).gateAndFetch(this, () => original.call(this, options));
      },
  );
  // Another Yarn lacks the rest. It runs scripts as ever, and its session refuses every install.
  if (parseInt(core.YarnVersion ?? '') !== 4) return;

  // A cache does not know whose lockfile it fetches for.
  const projects = new WeakMap<Configuration, Project>();
  trap(
    core.Project.prototype,
    'setupResolutions',
    (original) =>
      function (this: Project) {
        projects.set(this.configuration, this);
        return original.call(this);
      },
  );
  trap(
    core.Project.prototype,
    'preparePackage',
    (original) =>
      async function (this: Project, found, options) {
        const prepared = await original.call(this, found, options);
        // Without fetch options, as for `yarn run`, Yarn only reads the lockfile.
        if (options.resolveOptions.fetchOptions) (await session(this.configuration)).resolved(this, prepared);
        return prepared;
      },
  );
  trap(
    core.Project.prototype,
    'linkEverything',
    (original) =>
      async function (this: Project, options) {
        return (await session(this.configuration)).link(() => original.call(this, options));
      },
  );
  const resolvers = fromYarn('@yarnpkg/plugin-npm') as Resolvers;
  for (const [resolver, method] of [
    ['NpmSemverResolver', 'getCandidates'],
    ['NpmSemverResolver', 'resolve'],
    ['NpmTagResolver', 'getCandidates'],
  ] as const) {
    trap(
      resolvers[resolver]?.prototype,
      method,
      (original) =>
        async function (ident, ...rest) {
          const options = rest.at(-1) as Dict & { project: Project };
          const call = (project: Project): Promise<unknown> =>
            original.call(this, ident, ...rest.slice(0, -1), { ...options, project });
          return (await session(options.project.configuration)).resolve(ident, options.project, call);
        },
    );
  }
  trap(
    core.Cache.prototype,
    'fetchPackageFromCache',
    (original) =>
      async function (this: Core['Cache']['prototype'], locator, checksum, options) {
        const gates = await session(this.configuration);
        await gates.beforeFetch(locator, projects.get(this.configuration));
        const fetched = await gates.fetch(this, locator, checksum, options, (changed) =>
          original.call(this, locator, checksum, changed),
        );
        return gates.forLinkers(fetched);
      },
  );
}

export const name = 'tufguard';

export function factory(require: (name: string) => unknown): Dict {
  const core = require('@yarnpkg/core') as Core;
  const { npath } = require('@yarnpkg/fslib') as { npath: { fromPortablePath(path: string): string } };
  // Yarn calls the factory more than once, and `yarn dlx` loads a second copy.
  const holder = core.Project as Holder;
  const plugin = {
    hooks: {
      async wrapNetworkRequest(executor: () => Promise<unknown>, { target, method, jsonResponse }: Request) {
        const index =
          method === 'GET' && !jsonResponse ? (await holder[SESSION])?.indexRequest(String(target)) : undefined;
        return index ?? executor;
      },
      async setupScriptEnvironment(_: Project, env: Record<string, string>) {
        const session = await holder[SESSION]?.catch(() => undefined);
        await session?.beforeScript();
        const shims = session?.shims;
        if (shims !== undefined) env.PATH = [shims, env.PATH].join(delimiter);
      },
      async afterAllInstalled(_: Project, options: InstallOptions) {
        await (await holder[SESSION])?.finish(options);
      },
    },
  };
  if (holder[SESSION] === undefined) {
    holder[SESSION] = null;
    setTraps({ core, nativePath: (path) => npath.fromPortablePath(path) }, require, holder, plugin);
  }
  return plugin;
}
