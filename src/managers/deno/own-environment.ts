/**
 * Deno hands all its variables to programs and scripts, so they see the gateway whenever Deno does. Here are the runs
 * in which it needs none.
 */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { words } from '../../install/arguments.js';
import { readDenoConfig } from '../../lockfiles/deno.js';
import { denoCommand, FLAGS_WITH_VALUE } from './command.js';

const RUNNING = words('run watch serve eval task test bench repl');
/** With these, the configuration that Deno goes by is not the one that we read. */
const RECONFIGURING = /^(-c|--(config|no-config|node-modules-\w+|vendor|cwd|filter|recursive|eval)|-[fr])(=|$)/;

/** Whether Deno takes npm packages from node_modules alone, as it does beside a package.json unless told otherwise. */
export function fetchesNothing(args: readonly string[], dir: string): boolean {
  const { command, count, operand = '' } = denoCommand(args);
  const { nodeModulesDir = 'manual', vendor } = readDenoConfig(dir);
  const isManual = nodeModulesDir === 'manual' && !vendor && existsSync(join(dir, 'package.json'));
  // A program that is no file may be a package, which Deno fetches in any mode.
  const isRemote = ['run', 'watch', 'serve'].includes(command) && !existsSync(operand);
  const isChanged = process.env.DENO_NO_PACKAGE_JSON || args.slice(0, count).some((arg) => RECONFIGURING.test(arg));
  return RUNNING.has(command) && isManual && !isRemote && !isChanged;
}

const ALLOWING = /^--allow-scripts(=|$)/;
/** It overrides `allowScripts`, and allows nothing that exists. */
const ALLOW_NONE = '--allow-scripts=npm:tufguard@0.0.0-none';
/** A second `deno install` would not arrive at the same tree, or would unpack it again. */
const UNREPEATABLE = /^(-e|--entrypoint|--no-save|--node-modules-linker)(=|$)/;
const SHAPING =
  /^(-[cqAIL]|--(allow-(scripts|import|all)|(no-)?config|(no-)?lock|prod|skip-types|os|arch|node-modules-dir|vendor|env(-file)?|import-map|min-dep-age|no-remote|no-npm|quiet|log-level|unstable[\w-]*))(=|$)/;

/** An install that may run scripts, as one command that runs none and one that runs them and fetches nothing. */
export function scriptsApart(args: readonly string[], dir: string): { held: string[]; scripts: string[] } | undefined {
  const { command, kind } = denoCommand(args);
  const { allowScripts, nodeModulesLinker } = readDenoConfig(dir);
  if (!['install', 'i', 'add', 'ci'].includes(command) || !['install', 'frozen'].includes(kind)) return undefined;
  if (!allowScripts && !args.some((arg) => ALLOWING.test(arg))) return undefined;
  if (nodeModulesLinker === 'hoisted' || args.some((arg) => arg === '--' || UNREPEATABLE.test(arg))) return undefined;
  const isValue = (i: number): boolean => FLAGS_WITH_VALUE.has(args[i - 1] ?? '') && !args[i]?.startsWith('-');
  const shaping = args.filter((arg, i) => SHAPING.test(isValue(i) ? (args[i - 1] ?? '') : arg));
  // `ci` takes no flag for scripts.
  const held = args
    .filter((arg) => !ALLOWING.test(arg))
    .flatMap((arg) => (arg === 'ci' && command === 'ci' ? ['install', '--frozen'] : arg));
  return { held: [...held, ALLOW_NONE], scripts: ['install', '--cached-only', ...shaping] };
}
