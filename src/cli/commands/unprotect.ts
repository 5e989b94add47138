import type { Command } from 'commander';
import { unprotect } from '../../tasks/protect.js';
import { printChanges } from '../changes.js';
import { jsonOption } from '../options.js';

export function register(program: Command): void {
  program
    .command('unprotect')
    .description("remove a registry's root and pin, and with the last one the hook")
    .argument('<registry-url>')
    .addOption(jsonOption())
    .action((url: string, flags: { json?: boolean }) => printChanges(unprotect(process.cwd(), url), flags.json));
}
