import type { Command } from 'commander';
import { print, printJson } from '../../base/terminal.js';
import { readHistory } from '../../server/history.js';
import { positiveInteger } from '../options.js';
import { type StoredFlags, storedOptions, withStorage } from '../stored.js';

export function register(program: Command): void {
  storedOptions(program.command('history').description('show who changed what through a server'))
    .option('--last <n>', 'how many entries', positiveInteger, 100)
    .action(async (flags: StoredFlags & { last: number }) => {
      const entries = await withStorage(flags, (storage) => readHistory(storage, flags.last));
      if (flags.json) return printJson({ ok: true, entries });
      if (entries.length === 0) print('Nothing has been changed through a server.');
      for (const { time, subject, address, change } of entries) print(`${time}  ${subject}  ${address}  ${change}`);
    });
}
