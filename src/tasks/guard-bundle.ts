/** The entry point of guard.cjs, the bundle that projects commit. Each job loads only its own code. */
import { own } from '../base/data.js';
import { asTufguardError, TufguardError } from '../base/errors.js';
import { printError } from '../base/terminal.js';
import type { Session } from '../managers/yarn/gates.js';
import { wrap, wrapIfProtected } from './wrap.js';
import { WRAPPED } from './wrapped.js';

const NPM_ROLES = {
  'inside-npm': 'wrapper',
  'preparing-npm': 'preparing',
  'resuming-npm': 'resuming',
  'repairing-npm': 'repairing',
} as const;

async function dispatch([job = '', ...args]: readonly string[]): Promise<number | void> {
  const role = own(NPM_ROLES, job);
  if (role)
    return (await import('../managers/npm/hook.js')).runInsideNpm(args[0] ?? '', args.slice(1), __filename, role);
  if (job === 'npm-extension') return (await import('../managers/npm/take-over.js')).takeOver(__filename);
  if (job === 'shim') return wrapIfProtected(args[0] ?? '', args.slice(1), __filename);
  if (job === 'pnpm-gateway') return (await import('../managers/pnpm/gates.js')).runPnpmGateway();
  if (job === 'composer') return (await import('../managers/composer/hook.js')).runComposerPipe();
  if (job === 'tripwire') return (await import('../managers/npm/tripwire.js')).runTripwire(__filename);
  if (job === 'yarn-classic') return (await import('../managers/yarn-classic/run.js')).runClassicYarn(args, __filename);
  if (WRAPPED.includes(job)) return wrap(job, args, __filename);
  throw new TufguardError('USAGE', `Usage: node ${__filename} ${WRAPPED.join('|')} <arguments>`);
}

export async function main(argv: readonly string[]): Promise<void> {
  try {
    process.exitCode = (await dispatch(argv)) ?? process.exitCode;
  } catch (cause) {
    const error = asTufguardError(cause);
    printError(error);
    process.exit(error.exitCode);
  }
}

export async function openYarnSession(...args: ConstructorParameters<typeof Session>): Promise<Session> {
  return new (await import('../managers/yarn/gates.js')).Session(...args);
}

if (require.main === module) void main(process.argv.slice(2));
