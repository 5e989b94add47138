import { type Command, Option } from 'commander';
import { count, notify, print, printError, printJson } from '../../base/terminal.js';
import { check, type CheckOptions } from '../../tasks/check.js';
import { jsonOption, managerOption } from '../options.js';
import { toSarif } from '../sarif.js';

async function run(flags: CheckOptions & { json?: boolean; sarif?: boolean }): Promise<void> {
  const result = await check(flags);
  if (!result.ok) process.exitCode = 1;
  if (flags.sarif) return printJson(toSarif(result));
  if (flags.json)
    return printJson({
      ...result,
      problems: result.problems.map(({ error, ...place }) => ({ ...error.toJSON(), ...place })),
    });
  for (const warning of result.warnings) notify(`warning: ${warning}`);
  for (const { error } of result.problems) printError(error);
  const parts = [
    `${count(result.verified, 'package')} verified`,
    result.unprotected.length > 0 && `${result.unprotected.length} from unprotected sources`,
    result.allowed.length > 0 && `${result.allowed.length} allowed unverified (${result.allowed.join(', ')})`,
    result.problems.length > 0 && `${count(result.problems.length, 'problem')}${result.ok ? ' not blocked' : ''}`,
  ];
  print(`tufguard: ${parts.filter(Boolean).join(', ')}`);
}

export function register(program: Command): void {
  program
    .command('check')
    .description('hold the lockfile against signed metadata and policy, without installing')
    .option('--deep', "also hold each entry's dependencies against its signed index")
    .option('--offline', 'use cached metadata, until it expires')
    .addOption(managerOption())
    .addOption(jsonOption())
    .addOption(new Option('--sarif', 'print the result as SARIF 2.1.0').conflicts('json'))
    .action(run);
}
