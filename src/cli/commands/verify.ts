import { pipeline } from 'node:stream/promises';
import type { Command } from 'commander';
import { asTufguardError, TufguardError } from '../../base/errors.js';
import { normalizeRegistry } from '../../base/urls.js';
import { unsigned } from '../../guard/guard.js';
import { SILENT } from '../../guard/report.js';
import { checkSize } from '../../guard/repository.js';
import { verifyStream } from '../../guard/verified-file.js';
import type { ManagerName, ProjectView } from '../../install/manager.js';
import { requireProject } from '../../project/project.js';
import { detectManagers, MANAGERS } from '../../tasks/managers.js';
import { managerOption } from '../options.js';

async function run(url: string, path: string, flags: { manager?: ManagerName; offline?: boolean }): Promise<void> {
  const registry = normalizeRegistry(url);
  const project = requireProject(process.cwd());
  // The pipe has one promise, whatever the project's level.
  delete process.env.TUFGUARD_LEVEL;
  const strict = { ...project, config: { ...project.config, level: 'strict' as const } };
  const open = (name: ManagerName): ProjectView =>
    MANAGERS[name].view(strict, { output: SILENT, offline: flags.offline });
  const views = (flags.manager ? [flags.manager] : detectManagers(project.dir)).map(open);
  const view =
    views.find((other) => other.repositories().some((repository) => repository.url === registry)) ??
    views[0] ??
    open('npm');
  const repository = view.repository(registry);
  if (!repository)
    throw new TufguardError('CONFIG_NO_ROOT', `This project has no root for ${registry}.`, {
      hint: `Run "tufguard protect ${registry} --root <file>".`,
    });
  try {
    const target = await repository.find(path);
    if (!target) throw unsigned(path, registry);
    checkSize(target, 'target');
    await pipeline((await verifyStream(process.stdin, target, 'target', 'Standard input')).stream(), process.stdout);
  } catch (error) {
    throw asTufguardError(error).about(path);
  } finally {
    process.stdin.destroy();
    await view.guard.close();
  }
}

export function register(program: Command): void {
  program
    .command('verify')
    .description('copy standard input to standard output, only if all of it is the signed target')
    .argument('<registry-url>')
    .argument('<target>')
    .option('--offline', 'use cached metadata, until it expires')
    .addOption(managerOption())
    .action(run);
}
