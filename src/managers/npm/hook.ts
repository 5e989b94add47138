/** Runs npm in this process, with the gates attached for any command that may install. */
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { dict, optionalString } from '../../base/data.js';
import { tuneForShortRun } from '../../base/engine.js';
import { asTufguardError } from '../../base/errors.js';
import { notify, printError } from '../../base/terminal.js';
import { ACTIVE, needHookPoint, needVersion } from '../../install/programs.js';
import { RegistryInstall } from '../../install/registry-install.js';
import { settingsFromNpmrc } from '../../install/settings.js';
import { findProject, type Project, requireProject } from '../../project/project.js';
import { attachGates } from './gates.js';
import type { Npm } from './internals.js';
import { liftStrict } from './strict.js';

/** Commands that install nothing, some of which must see the registry's live state. */
const PASSIVE = new Set(
  `access adduser bugs completion config deprecate dist-tag docs doctor get help help-search login logout ls org owner
  ping pkg prefix profile publish repo restart root run run-script search set stage star stars start stop team test
  token trust undeprecate unpublish unstar version view whoami`.split(/\s+/),
);

function openInstall(npm: Npm, project: Project): RegistryInstall {
  const { flatOptions, config } = npm;
  const keys = ['proxy', 'https-proxy', 'noproxy', 'strict-ssl', 'offline', 'fetch-retries'];
  const npmrc = { ...flatOptions, ...Object.fromEntries(keys.map((key) => [key, config.get(key)])), cafile: undefined };
  const dir = existsSync(join(npm.localPrefix, 'package.json')) ? npm.localPrefix : project.dir;
  return new RegistryInstall(project, settingsFromNpmrc(project.dir, npmrc), dir);
}

/** `cli` is npm's bin/npm-cli.js or bin/npx-cli.js. npm sets the exit code and ends the process itself. */
export function runInsideNpm(cli: string, args: readonly string[]): void {
  const require = createRequire(cli);
  needVersion('npm', optionalString(dict(require('../package.json')).version), [10, 11, 12]);
  const { deref } = require('../lib/utils/cmd-list.js') as { deref: (command: string) => string | undefined };
  const { prototype } = require('../lib/npm.js') as { prototype: Npm };
  const { exec } = prototype;
  needHookPoint('npm', 'exec', exec);

  let install: RegistryInstall | undefined;
  prototype.exec = async function (command, commandArgs) {
    const name = deref(command) ?? command;
    if (install || PASSIVE.has(name)) return exec.call(this, command, commandArgs);
    tuneForShortRun();
    try {
      // --prefix may name another project; anything outside one, such as a global install, follows the working directory.
      install = openInstall(this, findProject(this.localPrefix) ?? requireProject(process.cwd()));
      const isFresh =
        name === 'update' || (name === 'install' && !existsSync(join(this.localPrefix, 'package-lock.json')));
      if (name !== 'exec') install.gate.warmUp(isFresh && !this.global);
      if (name !== 'exec') process.env[ACTIVE] = install.gate.dir;
      liftStrict(require, this.localPrefix, this.flatOptions);
      attachGates(this, require, install);
    } catch (cause) {
      printError(asTufguardError(cause));
      process.exit(asTufguardError(cause).exitCode);
    }
    const result = await exec.call(this, command, commandArgs);
    const summary = !process.exitCode && (await install.finish());
    if (summary) notify(summary);
    return result;
  };
  process.argv = [process.execPath, cli, ...args];
  require(cli);
}
