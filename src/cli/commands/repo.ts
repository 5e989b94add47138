import type { Command } from 'commander';
import { registerMirror } from '../repo/mirror.js';
import { registerPublishing } from '../repo/publishing.js';
import { registerReports } from '../repo/reports.js';
import { registerRoles } from '../repo/roles.js';
import { registerSetup } from '../repo/setup.js';
import { registerTargets } from '../repo/targets.js';

export function register(program: Command): void {
  const repo = program.command('repo').description('sign and publish a repository');
  for (const add of [
    registerSetup,
    registerTargets,
    registerMirror,
    registerRoles,
    registerPublishing,
    registerReports,
  ])
    add(repo);
}
