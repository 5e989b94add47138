import { applyPatch, parsePatch, reversePatch, type StructuredPatch } from 'diff';
import { own } from '../../base/data.js';
import { type Contents, fileDigest, type Files } from './contents.js';
import type { Difference } from './files.js';

/** Patch tools differ in how much of a path they keep, so any tail of it may be the package's file. */
const names = (path: string | undefined, file: string): boolean => `/${path}`.endsWith(`/${file}`);

function parse(text: string): StructuredPatch[] {
  try {
    return parsePatch(text);
  } catch {
    return [];
  }
}

/**
 * The differences that a project's patches do not account for. A file is accounted for if undoing the patches gives the
 * signed file again, so a patch excuses its own lines and no others.
 */
export function unpatched(
  differences: readonly Difference[],
  texts: readonly string[],
  files: Files,
  signed: Contents['files'],
): Difference[] {
  const patches = texts.flatMap(parse).reverse();
  return differences.filter(({ file, kind }) => {
    const steps = patches.filter(
      ({ oldFileName, newFileName }) => names(oldFileName, file) || names(newFileName, file),
    );
    if (steps.length === 0) return true;
    if (kind === 'missing') return steps.every(({ newFileName }) => names(newFileName, file));
    // Latin-1 keeps every byte, whatever the file's encoding. Callers read patches alike.
    let text = Buffer.from(files.get(file)?.() ?? '').toString('latin1');
    let path = file;
    for (const step of steps) {
      const undone = applyPatch(text, reversePatch(step));
      if (undone !== false) text = undone;
      if (undone !== false && step.oldFileName !== '/dev/null' && !names(step.oldFileName, file))
        path = step.oldFileName?.replace(/^a\//, '') ?? file;
    }
    // Patch tools disagree about the end of the last line.
    const forms = [text, `${text}\n`, text.replace(/\r?\n$/, '')].map((form) => Buffer.from(form, 'latin1'));
    return !forms.some((form) => fileDigest(form) === (own(signed, path) ?? fileDigest('')));
  });
}
