export interface ErrorContext {
  /** The package or target that was refused. */
  readonly subject?: string;
  readonly details?: readonly string[];
  /** What to do next. */
  readonly hint?: string;
  readonly cause?: unknown;
}

/** Every failure that tufguard foresees. Tell them apart by `code`, which is stable, never by `message`. */
export class TufguardError extends Error {
  override readonly name = 'TufguardError';
  readonly code: string;
  readonly subject: string | undefined;
  readonly details: readonly string[];
  readonly hint: string | undefined;

  constructor(code: string, message: string, context: ErrorContext = {}) {
    super(message, { cause: context.cause });
    this.code = code;
    this.subject = context.subject;
    this.details = context.details ?? [];
    this.hint = context.hint;
  }

  /** 2 for bad usage or configuration, 1 for a refusal or failure. */
  get exitCode(): 1 | 2 {
    return this.code === 'USAGE' || this.code.startsWith('CONFIG_') ? 2 : 1;
  }

  /** The same failure, told of the package that it stopped. */
  about(subject: string): TufguardError {
    return new TufguardError(this.code, this.message, { subject, details: this.details, hint: this.hint, cause: this });
  }

  toJSON(): { code: string; subject?: string; message: string; details: readonly string[]; hint?: string } {
    return { code: this.code, subject: this.subject, message: this.message, details: this.details, hint: this.hint };
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a Node system error, or of one of ours. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

export function asTufguardError(error: unknown): TufguardError {
  if (error instanceof TufguardError) return error;
  if (error instanceof Error && 'syscall' in error) {
    const hint = 'Check that the path exists, that you may use it and that the disk has room.';
    return new TufguardError('IO_FAILED', error.message, { hint, cause: error });
  }
  const details = error instanceof Error ? (error.stack ?? '').split('\n').slice(1, 6) : [];
  return new TufguardError('INTERNAL', messageOf(error), { details, hint: 'Please report this bug.', cause: error });
}

/** For `.catch`: a file that a host does not have becomes undefined, and every other failure stays one. */
export function undefinedIfMissing(error: unknown): undefined {
  if (error instanceof TufguardError && error.code === 'NOT_FOUND') return undefined;
  throw error;
}

export function usage(message: string, hint: string): TufguardError {
  return new TufguardError('USAGE', message, { hint });
}
