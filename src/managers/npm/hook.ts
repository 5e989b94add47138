/** Runs npm in this process, with the gates attached to its modules as they load. */
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { dict, optionalString } from '../../base/data.js';
import { asTufguardError } from '../../base/errors.js';
import { realIfPresent } from '../../base/files.js';
import { notify, printError } from '../../base/terminal.js';
import { needHookPoint, needVersion } from '../../install/programs.js';
import type { RegistryInstall } from '../../install/registry-install.js';
import { pathWithShims } from '../../install/script-shims.js';
import { findProject, requireProject } from '../../project/project.js';
import { keepRecord } from './extension-record.js';
import { NpmGates } from './gates.js';
import { type ArboristClass, type Npm, type Pacote, type RunScript, SHRINKWRAP, whenLoaded } from './internals.js';
import { liftSettings, liftStrictEngine } from './npmrc-settings.js';
import { NPM_MAJORS, openInstall } from './open-install.js';
import { withoutTripwire } from './scripts.js';
import { INSIDE } from './take-over.js';
import { endPreparing, SCRIPTS_AFTER_UNPACKING } from './tripwire.js';

/**
 * `preparing`: for a plain npm 12 that waits in its `preinstall`. `resuming`: in place of a plain npm 12 that has run
 * the project's `preinstall`, if it has one to run, and nothing else. `repairing`: for a plain npm that kept packages
 * which did not pass, and that runs the project's scripts itself.
 */
export type Role = 'wrapper' | 'preparing' | 'resuming' | 'repairing';

/** npm would print our error as a crash of its own, or take it for the failure of one package. */
function orExit<T>(work: () => T): T {
  try {
    return work();
  } catch (cause) {
    printError(asTufguardError(cause));
    process.removeAllListeners('exit');
    return process.exit(asTufguardError(cause).exitCode);
  }
}

function open(npm: Npm): RegistryInstall {
  const { flatOptions, config, localPrefix, command } = npm;
  const keys = ['proxy', 'https-proxy', 'noproxy', 'strict-ssl', 'offline', 'fetch-retries'];
  const npmrc = { ...flatOptions, ...Object.fromEntries(keys.map((key) => [key, config.get(key)])), cafile: undefined };
  // --prefix may name another project; anything outside one, such as a global install, follows the working directory.
  const install = openInstall(
    findProject(localPrefix) ?? requireProject(process.cwd()),
    localPrefix,
    npmrc,
    String(flatOptions.cache),
  );
  const isFresh =
    command === 'update' || (command === 'install' && !existsSync(join(localPrefix, 'package-lock.json')));
  if (command !== 'exec') install.gate.warmUp(isFresh && !npm.global);
  return install;
}

/** The tripwire is left out of the scripts, rather than told by a variable that a script's own npm would inherit. */
function scriptRunner(runScript: RunScript, npm: Npm, bundle: string, role: Role): RunScript {
  let path: string | undefined;
  // By its `preprepare`, the plain npm has run these on the tree that we are replacing.
  const isLate = process.env.npm_lifecycle_event === 'preprepare';
  return (options) => {
    const { event, pkg } = options;
    const isRedone = isLate && SCRIPTS_AFTER_UNPACKING.includes(event);
    const isLeft = (role === 'repairing' && !isRedone) || (role === 'resuming' && event === 'preinstall');
    if (role === 'preparing' || (isLeft && options.path === npm.localPrefix)) return Promise.resolve({ code: 0 });
    process.env.PATH = path ??= pathWithShims(bundle);
    const script = optionalString(dict(pkg.scripts)[event]);
    if (script === undefined) return runScript(options);
    return runScript({
      ...options,
      pkg: { ...pkg, scripts: { ...dict(pkg.scripts), [event]: withoutTripwire(script) } },
    });
  };
}

/**
 * npm 12 runs the extension of any folder whose tree it reads: of an archive that it opens to see what that bundles,
 * before the lock gate has judged it, and of npx's cache. Only the project's own is trusted.
 */
function ignoreOthersExtensions({ NpmExtension }: ArboristClass, npm: Npm): void {
  // These install nothing, and the user names the folder.
  if (!NpmExtension || npm.command === 'pack' || npm.command === 'publish') return;
  const { load } = NpmExtension.prototype;
  needHookPoint('npm', 'NpmExtension.load', load);
  const real = (dir: string): string => realIfPresent(dir) ?? dir;
  NpmExtension.prototype.load = async function () {
    if (real(this.root) === real(npm.localPrefix)) await load.call(this);
  };
}

async function closingLine(gates: NpmGates, install: RegistryInstall, role: Role): Promise<string | undefined> {
  if (role === 'preparing') return void (await endPreparing(install, gates.leavesRequests));
  return gates.touchedTree ? install.finish() : install.finishWithoutTree();
}

/** `cli` is npm's bin/npm-cli.js or bin/npx-cli.js. npm sets the exit code and ends the process itself. */
export function runInsideNpm(cli: string, args: readonly string[], bundle: string, role: Role): void {
  const require = createRequire(cli);
  needVersion('npm', optionalString(dict(require('../package.json')).version), NPM_MAJORS);
  const { prototype } = require('../lib/npm.js') as { prototype: Npm };
  const { exec } = prototype;
  needHookPoint('npm', 'exec', exec);
  Object.assign(globalThis, { [INSIDE]: true });

  const patch = <T>(name: string, change: (exports: T) => T | void): void =>
    whenLoaded<T>(require, name, (exports) => orExit(() => change(exports)));
  prototype.exec = async function (command, commandArgs) {
    // One command may run another.
    prototype.exec = exec;
    const gates = new NpmGates(this, require, () => orExit(() => open(this)), role === 'preparing');
    liftSettings(this);
    // Its errors are shown, but the summary is for the waiting npm to give.
    if (role === 'preparing') this.flatOptions.silent = true;
    patch('npm-install-checks', liftStrictEngine);
    patch(SHRINKWRAP, keepRecord);
    patch<Pacote>('pacote', (pacote) => gates.attachToPacote(pacote));
    patch<ArboristClass>('@npmcli/arborist', (Class) => {
      ignoreOthersExtensions(Class, this);
      gates.attachToArborist(Class);
    });
    patch<RunScript>('@npmcli/run-script/lib/run-script-pkg.js', (run) =>
      gates.guardScripts(scriptRunner(run, this, bundle, role)),
    );

    const result = await exec.call(this, command, commandArgs);
    const { install, refusal } = gates;
    if (refusal) process.exitCode ||= 1;
    if (!install || (process.exitCode && !gates.touchedTree)) return result;
    try {
      const line = await closingLine(gates, install, role);
      if (line && !process.exitCode) notify(line);
    } catch (cause) {
      process.exitCode = install.refuse(cause).exitCode;
    }
    return result;
  };
  process.argv = [process.execPath, cli, ...args];
  require(cli);
}
