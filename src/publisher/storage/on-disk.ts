/**
 * A repository in a folder, without locks, so that a killed publisher leaves nothing to wait for.
 *
 * A commit is written out in journal/<revision>-<random>/. The one file in journal/head/ is then renamed from the
 * previous commit's name to this one's. Only one publisher can do that, and it is the moment of commit. Whoever comes
 * next, the author or not, moves the files into place. Each move takes its file out of the journal, so a publisher
 * that lags cannot put an old file over a newer one.
 */
import { randomBytes } from 'node:crypto';
import { constants, readFile as readFileThen, type Stats } from 'node:fs';
import { chmod, copyFile, mkdir, open, readdir, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { codeOf, TufguardError } from '../../base/errors.js';
import { readIfPresent } from '../../base/files.js';
import { inParallel } from '../../base/parallel.js';
import type { Content } from '../asked/content.js';
import { replacedMeanwhile, type Storage, type StoredFile, type Write } from './storage.js';
import { parseStored, storedJson } from './stored-json.js';

/** In a folder whose repository lives in a database. What else the folder has is then a copy that goes stale. */
export const DATABASE_FILE = 'database.json';

/** The repository's name in the database, if the folder has such a copy. */
export function databaseName(dir: string): string | undefined {
  const file = join(dir, DATABASE_FILE);
  const bytes = readIfPresent(file);
  return bytes && parseStored<{ name: string }>(bytes.toString(), file).name;
}

const PARALLEL_FILES = 16;
/** About what the metadata of one commit takes. */
const PROBE_BYTES = 256 * 1024;
const EMPTY = '0-empty';
/** These belong to one copy of the folder, and not to the repository. */
const LOCAL = ['journal', 'keys', 'staged'];

/** Cheaper than the one in fs/promises, which makes a FileHandle for each file, even a missing one. */
const readFile = promisify(readFileThen);

type Step = { readonly path: string; readonly slot: string; readonly remove: boolean }[];

function ifMissing(error: unknown): undefined {
  if (['ENOENT', 'ENOTDIR', 'EISDIR', 'ENAMETOOLONG'].includes(codeOf(error) ?? '')) return undefined;
  throw error;
}

/** Writes a new file through to the disk. */
export async function writeDurably(file: string, content: Content): Promise<void> {
  const isBytes = content instanceof Uint8Array;
  if (!isBytes) {
    await copyFile(content.file, file, constants.COPYFILE_FICLONE);
    // The source may be private, and a web server has to read the copy.
    await chmod(file, 0o644);
  }
  const handle = await open(file, isBytes ? 'w' : 'r+');
  try {
    if (isBytes) await handle.writeFile(content);
    await handle.datasync();
  } finally {
    await handle.close();
  }
}

/** Throws if the folder is read-only, or its disk is full. */
export async function probeFolder(dir: string): Promise<void> {
  await mkdir(dir, { recursive: true });
  const file = join(dir, `probe-${randomBytes(8).toString('hex')}`);
  // Random, since a file system may store zeros in no room at all.
  await writeDurably(file, randomBytes(PROBE_BYTES)).finally(() => rm(file, { force: true }));
}

const tagOf = ({ ino, size, mtimeMs }: Stats): string => `${ino}-${size}-${mtimeMs}`;

async function syncFolder(dir: string): Promise<void> {
  // Windows cannot open a folder.
  if (process.platform === 'win32') return;
  const handle = await open(dir, 'r');
  await handle.sync().finally(() => handle.close());
}

export class FolderStorage implements Storage {
  readonly dir: string;
  readonly #journal: string;

  constructor(dir: string) {
    this.dir = resolve(dir);
    this.#journal = join(this.dir, 'journal');
  }

  async revision(): Promise<number> {
    return parseInt(await this.#settle());
  }

  async read(path: string): Promise<Buffer | undefined> {
    return readFile(this.#file(path)).catch(ifMissing);
  }

  async open(path: string): Promise<StoredFile | undefined> {
    const file = this.#file(path);
    const stats = await stat(file).catch(ifMissing);
    if (!stats?.isFile()) return undefined;
    const tag = tagOf(stats);
    async function* chunks(start = 0, end = Infinity): AsyncGenerator<Buffer> {
      const handle = await open(file, 'r');
      try {
        if (tagOf(await handle.stat()) !== tag) throw replacedMeanwhile(path);
        if (start < end) yield* handle.createReadStream({ start, end: end - 1, autoClose: false });
      } finally {
        await handle.close();
      }
    }
    return { length: stats.size, tag, chunks };
  }

  async probe(use: 'read' | 'write'): Promise<void> {
    if (use === 'write') await probeFolder(this.#journal);
  }

  async list(folder: string): Promise<string[]> {
    const entries = await readdir(folder ? this.#file(folder.slice(0, -1)) : this.dir, { withFileTypes: true }).catch(
      ifMissing,
    );
    const paths: string[][] = [];
    for (const entry of entries ?? []) {
      if (folder === '' && LOCAL.includes(entry.name)) continue;
      paths.push(entry.isDirectory() ? await this.list(`${folder}${entry.name}/`) : [folder + entry.name]);
    }
    return paths.flat().sort();
  }

  async commit(expected: number, steps: readonly (readonly Write[])[]): Promise<boolean> {
    const head = await this.#settle();
    if (parseInt(head) !== expected) return false;
    if (head === EMPTY) await this.#createHead();
    const name = `${expected + 1}-${randomBytes(8).toString('hex')}`;
    try {
      await this.#prepare(join(this.#journal, name), steps);
      await rename(join(this.#journal, 'head', head), join(this.#journal, 'head', name));
    } catch (error) {
      await rm(join(this.#journal, name), { recursive: true, force: true });
      // The winner of a race also clears away what the losers were preparing.
      if ((await this.#head()) !== head) return false;
      throw error;
    }
    await syncFolder(join(this.#journal, 'head'));
    await this.#apply(name);
    await this.#sweep(expected + 1, name);
    return true;
  }

  #file(path: string): string {
    if (/[\\\0]/.test(path) || path.split('/').some((segment) => /^\.{0,2}$/.test(segment))) {
      throw new TufguardError('NAME_INVALID', `"${path}" is not a path in a repository.`, { hint: 'Check the name.' });
    }
    return join(this.dir, path);
  }

  async #head(): Promise<string> {
    // A listing that races with the rename may show both names, or neither.
    for (let attempt = 0; attempt < 100; attempt++) {
      const names = await readdir(join(this.#journal, 'head')).catch(ifMissing);
      if (!names) return EMPTY;
      const [head] = names.filter((name) => /^\d+-\w+$/.test(name)).sort((a, b) => parseInt(b) - parseInt(a));
      if (head !== undefined) return head;
    }
    throw new TufguardError('REPOSITORY_DAMAGED', `${join(this.#journal, 'head')} is empty.`, {
      hint: `Stop all publishers, delete ${this.#journal}, and run "tufguard repo check".`,
    });
  }

  async #createHead(): Promise<void> {
    const fresh = join(this.#journal, `0-${randomBytes(8).toString('hex')}`);
    try {
      await mkdir(fresh, { recursive: true });
      await writeFile(join(fresh, EMPTY), '');
      await rename(fresh, join(this.#journal, 'head'));
    } catch (error) {
      if (!(await stat(join(this.#journal, 'head')).catch(ifMissing))) throw error;
    }
  }

  /** Completes the last commit, if its author has not. */
  async #settle(): Promise<string> {
    const head = await this.#head();
    await this.#apply(head);
    return head;
  }

  async #prepare(dir: string, writes: readonly (readonly Write[])[]): Promise<void> {
    await mkdir(dir);
    const files = writes.flatMap((step, i) =>
      step.flatMap(({ path, content }, j) => (content ? { file: this.#file(path), slot: `${i}.${j}`, content } : [])),
    );
    // Whatever could stop a move is found now, since a commit cannot be taken back.
    const { dev } = await stat(dir);
    await inParallel(new Set(files.map(({ file }) => dirname(file))), PARALLEL_FILES, async (folder) => {
      await mkdir(folder, { recursive: true });
      if ((await stat(folder)).dev === dev) return;
      throw new TufguardError('IO_FAILED', `${folder} is not on the same file system as ${this.#journal}.`, {
        hint: "Keep the repository's folder on one file system, and copy public/ from there.",
      });
    });
    await inParallel(files, PARALLEL_FILES, async ({ file, slot, content }) => {
      if ((await stat(file).catch(ifMissing))?.isDirectory()) {
        throw new TufguardError('IO_FAILED', `${file} is a folder, so no file can be written there.`, {
          hint: 'Choose another path, or remove the folder.',
        });
      }
      await writeDurably(join(dir, slot), content);
    });
    const steps: Step[] = writes.map((step, i) =>
      step.map(({ path, content }, j) => ({ path, slot: `${i}.${j}`, remove: !content })),
    );
    await writeDurably(join(dir, 'steps.json'), storedJson({ steps }));
    await syncFolder(dir);
  }

  async #apply(name: string): Promise<void> {
    const dir = join(this.#journal, name);
    const text = await readFile(join(dir, 'steps.json'), 'utf8').catch(ifMissing);
    if (text === undefined) return;
    for (const step of parseStored<{ steps: Step[] }>(text, join(dir, 'steps.json')).steps) {
      await inParallel(step, PARALLEL_FILES, async ({ path, slot, remove }) => {
        const [file, held] = [this.#file(path), join(dir, slot)];
        // Deleting is a move too, into a folder that is gone before the next commit can write the same path.
        if (remove) return rename(file, held).catch(ifMissing);
        await rename(held, file).catch(async (error) => {
          if (await stat(held).catch(ifMissing)) throw error;
        });
      });
    }
    await rename(dir, `${dir}.done`).catch(ifMissing);
  }

  /** Removes finished commits, and those that can no longer win. */
  async #sweep(revision: number, own: string): Promise<void> {
    for (const name of await readdir(this.#journal)) {
      if (name === own || !(parseInt(name) <= revision)) continue;
      // A loser may still be writing there. It cleans up after itself, or the next commit does.
      await rm(join(this.#journal, name), { recursive: true, force: true }).catch(() => undefined);
    }
  }
}
