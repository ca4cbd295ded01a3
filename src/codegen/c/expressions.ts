/** Prints the CPU generator's expressions in C. */
import {
  type Code,
  integerLanes,
  type LaneType,
  type MemoryAccess,
  type Operation,
  type Pointer,
  type Type,
} from '../cpu/code.js';
import { type HelperName, lanesOf, SCALARS, typeName, type Vector } from './helpers.js';

/** Text, and whether it needs brackets inside another expression. */
interface Printed {
  readonly text: string;
  readonly isCompound?: boolean;
}

// biome-ignore format: a table
const INFIX: Readonly<Partial<Record<Operation['op'], string>>> = {
  add: '+', sub: '-', mul: '*', div: '/', remainder: '%', signedRemainder: '%', and: '&', or: '|', xor: '^',
  andNot: '& ~', shiftLeft: '<<', shiftRight: '>>', equal: '==', notEqual: '!=', less: '<', lessEqual: '<=',
};

// biome-ignore format: a table
const CALLED: Readonly<Partial<Record<Operation['op'], HelperName>>> = {
  multiplyAdd: 'fma', abs: 'abs', sqrt: 'sqrt', floor: 'floor', ceil: 'ceil', round: 'round', min: 'min', max: 'max',
  anyTrue: 'any_true', shiftRightSigned: 'shift_signed', splat: 'splat', toInteger: 'to_integer',
  fromInteger: 'from_integer', promoteLow: 'promote_low', promoteHigh: 'promote_high', demotePair: 'demote_pair',
};

const INTEGERS: Readonly<Record<number, string>> = { 1: 'int8_t', 2: 'int16_t', 4: 'int32_t' };

const isScalar = (type: Type): boolean => type === 'int' || type === 'address';
const hex = (word: number): string => `0x${word.toString(16)}`;

/** The shortest decimal that reads back as the same float. */
function floatLiteral(value: number, lane: LaneType): string {
  let digits = 1;
  const round = lane === 'f32' ? Math.fround : Number;
  while (round(Number(value.toPrecision(digits))) !== value) digits++;
  const text = Object.is(value, -0) ? '-0' : String(Number(value.toPrecision(digits)));
  return `${text}${/[.e]/.test(text) ? '' : '.0'}${lane === 'f32' ? 'f' : ''}`;
}

/** For one function. A variable is written `@` and its number, so that functions can be compared before they are named. */
export class ExpressionPrinter {
  /** Whether an expression has read the open dimensions or the caller's tensors. */
  usesCall = false;

  constructor(
    private readonly bytes: number,
    /** Asks for a helper, and gives its full name. */
    private readonly helper: (name: HelperName, vector: Vector) => string,
  ) {}

  typeName(type: Type): string {
    if (isScalar(type)) return type === 'int' ? 'ptrdiff_t' : 'char *';
    return typeName({ lane: type as LaneType, bytes: this.bytes });
  }

  /** An expression that stands alone, as a value of this type. */
  value(code: Code, type = code.type): string {
    return this.converted(code, type).text;
  }

  private operand(code: Code, type = code.type): string {
    const { text, isCompound } = this.converted(code, type);
    return isCompound ? `(${text})` : text;
  }

  private converted(code: Code, type: Type): Printed {
    if (isScalar(code.type) || code.type === type) return this.print(code);
    return { text: `(${this.typeName(type)})${this.operand(code)}` };
  }

  private call(name: HelperName, type: Type, ...args: (string | number)[]): Printed {
    return { text: `${this.helper(name, { lane: type as LaneType, bytes: this.bytes })}(${args.join(', ')})` };
  }

  private print(code: Code): Printed {
    switch (code.op) {
      case 'variable':
        return { text: `@${code.index}` };
      case 'number':
        return { text: String(code.value), isCompound: code.value < 0 };
      case 'dim':
      case 'given':
        this.usesCall = true;
        return { text: `call->${code.op === 'dim' ? 'dims' : 'tensors'}[${code.value}]` };
      case 'constant':
        return this.constant(code.words, code.type);
      case 'shuffle': {
        const args = [
          this.typeName(integerLanes(code.type)),
          this.value(code.a, code.type),
          this.value(code.b, code.type),
        ];
        return { text: `SHUFFLE(${[...args, ...code.lanes].join(', ')})` };
      }
      case 'replaceLane':
        return this.call('with_lane', 'i32', this.value(code.into, 'i32'), code.lane, this.value(code.value));
      case 'signExtend': {
        const sign = 2 ** (code.bits - 1);
        return { text: `((${this.operand(code.value)} & ${2 * sign - 1}) ^ ${sign}) - ${sign}`, isCompound: true };
      }
      default:
        return 'base' in code ? this.access(code) : this.operation(code as Operation);
    }
  }

  private constant(words: Uint32Array, type: LaneType): Printed {
    const values = type === 'f64' ? new Float64Array(words.buffer) : new Float32Array(words.buffer);
    if (
      (type === 'f32' || type === 'f64') &&
      values.every((value) => Object.is(value, values[0]) && Number.isFinite(value))
    )
      return this.call('splat', type, floatLiteral(values[0], type));
    const isSplat = words.every((word) => word === words[0]);
    const bits = isSplat
      ? this.call('splat', 'i32', hex(words[0])).text
      : `((${this.typeName('i32')}){${[...words].map(hex).join(', ')}})`;
    return { text: type === 'i32' ? bits : `(${this.typeName(type)})${bits}` };
  }

  private operation({ op, type, reads, args }: Operation): Printed {
    const called = CALLED[op];
    if (called) {
      const namedFor = op === 'anyTrue' || op === 'toInteger' ? reads : type;
      return this.call(called, namedFor, ...args.map((arg) => this.value(arg, reads)));
    }
    if ((op === 'select' || op === 'blend') && type !== 'int') {
      const [whenSet, whenClear, mask] = args;
      return this.call(
        'select',
        type,
        this.value(whenSet, type),
        this.value(whenClear, type),
        this.value(mask, integerLanes(type)),
      );
    }
    const [a, b, c] = args.map((arg) => this.operand(arg, reads));
    if (op === 'select') return { text: `${a} ? ${b} : ${c}`, isCompound: true };
    if (op === 'neg') return { text: `-${a}`, isCompound: true };
    if (op === 'isInside' || op === 'isOutside')
      return { text: `(size_t)${a} ${op === 'isInside' ? '<' : '>='} (size_t)${b}`, isCompound: true };
    // A literal is an int, and so is the result of arithmetic on two of them, or of a shift of one.
    const isNarrow = args[0].op === 'number' && (op === 'shiftLeft' || args[1].op === 'number');
    const text = `${isNarrow ? '(ptrdiff_t)' : ''}${a} ${INFIX[op]}${op === 'andNot' ? '' : ' '}${b}`;
    return isScalar(reads) || reads === type
      ? { text, isCompound: true }
      : { text: `(${this.typeName(type)})(${text})` };
  }

  private address({ base, offset }: Pointer): string {
    return offset === 0 ? this.value(base) : `${this.value(base)} ${offset < 0 ? '-' : '+'} ${Math.abs(offset)}`;
  }

  private access(access: MemoryAccess): Printed {
    const { op, type, bytes = 0, count = 0, lane = 0 } = access;
    const address = this.address(access);
    const value = access.value ? this.value(access.value, type) : '';
    const element = `*AT(${type === 'int' ? INTEGERS[bytes] : SCALARS[type as LaneType]}, ${address})`;
    const isWhole = type !== 'int' && count === lanesOf({ lane: type as LaneType, bytes: this.bytes });
    switch (op) {
      case 'load':
        return isWhole ? this.call('load', type, address) : this.call('load_part', type, address, count);
      case 'loadWidened':
        return this.call(bytes === 1 ? 'load_i8' : 'load_i16', type, address, count);
      case 'loadHalves':
        return this.call('load_f16', type, address, count);
      case 'loadSplat':
        return this.call('load_splat', type, address);
      case 'loadLane':
        return this.call('with_lane', type, value, lane, element);
      case 'loadInt':
        return { text: `(ptrdiff_t)${element}` };
      case 'store':
        return isWhole
          ? this.call('store', type, address, value)
          : this.call('store_part', type, address, value, count);
      case 'storeLane':
        return { text: `${element} = (${value})[${lane}]` };
    }
  }
}
