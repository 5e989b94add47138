import { type Command, Option } from 'commander';
import { notify, print, printJson } from '../../base/terminal.js';
import { Report } from '../../guard/report.js';
import { describeDifferences } from '../../guard/tree/tree-gate.js';
import { checkAndSummarize, type CheckOptions } from '../../tasks/check.js';
import { jsonOption, managerOption, repeated } from '../options.js';
import { toSarif } from '../sarif.js';

async function run(flags: CheckOptions & { json?: boolean; sarif?: boolean }): Promise<void> {
  const { result, summary } = await checkAndSummarize(flags);
  if (!result.ok) process.exitCode = 1;
  if (flags.sarif) return printJson(toSarif(result));
  if (flags.json)
    return printJson({
      ...result,
      problems: result.problems.map(({ error, ...place }) => ({ ...error.toJSON(), ...place })),
    });
  for (const warning of result.warnings) notify(`warning: ${warning}`);
  const report = new Report();
  for (const { error } of result.problems) report.refuse(error);
  report.tellCounts();
  for (const change of result.changed ?? [])
    print(
      `Changed after unpacking, by scripts or the manager: ${change.package} in ${change.path}`,
      ...describeDifferences(change.files).map((line) => `  ${line}`),
    );
  print(`tufguard: ${summary}`);
}

export function register(program: Command): void {
  program
    .command('check')
    .description('hold every lockfile against signed metadata and policy, without installing')
    .option('--deep', "also hold each entry's dependencies against its signed index")
    .option('--installed', 'also compare every installed file with the signed archives')
    .option('--skip <glob>', 'leave out the lockfiles in these folders; repeatable', repeated)
    .option('--offline', 'use cached metadata, until it expires')
    .addOption(managerOption())
    .addOption(jsonOption())
    .addOption(new Option('--sarif', 'print the result as SARIF 2.1.0').conflicts('json'))
    .action(run);
}
