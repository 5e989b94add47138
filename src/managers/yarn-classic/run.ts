import { findProject, requireProject } from '../../project/project.js';
import { classicCommand } from './command.js';
import { realYarn, runPassive } from './real-yarn.js';

export async function runClassicYarn(args: readonly string[], bundle: string): Promise<number | undefined> {
  const command = classicCommand(args);
  const passive = (): Promise<number> | undefined =>
    runPassive(realYarn(requireProject(process.cwd()).dir), args, bundle);
  if (command.kind === undefined) return passive();
  const { installWithYarn, yarnCwd } = await import('./install.js');
  const cwd = yarnCwd(command, args);
  // `--cwd` may lead out of the protected project.
  const project = findProject(cwd);
  return project ? installWithYarn({ ...command, kind: command.kind }, args, { project, cwd, bundle }) : passive();
}
