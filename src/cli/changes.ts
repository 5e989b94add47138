import { print, printJson } from '../base/terminal.js';
import type { Changes } from '../tasks/protect.js';

export function printChanges(
  changes: Changes,
  json: boolean | undefined,
  before: string[] = [],
  after: string[] = [],
): void {
  if (json) return printJson({ ok: true, ...changes });
  const files =
    changes.files.length > 0
      ? ['Commit these changes:', ...changes.files.map((file) => `  ${file}`)]
      : ['Nothing had to change.'];
  print(...before, ...changes.notes, ...files, ...after);
}
