import java.math.BigDecimal;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Random;
import java.util.Set;
import java.util.TreeSet;
import java.util.function.Supplier;
import java.util.regex.Pattern;
import java.util.stream.IntStream;
import org.apache.hadoop.hbase.CompareOperator;
import org.apache.hadoop.hbase.filter.*;
import org.apache.hadoop.hbase.filter.MultiRowRangeFilter.RowRange;
import org.apache.hadoop.hbase.util.Bytes;
import org.apache.hadoop.hbase.util.Pair;

/**
 * Makes random filters over the given keys and values, for one read.
 *
 * <p>It stays clear of the cases in which Terrace differs on purpose, which docs/filters.md lists.
 */
record RandomFilters(Random random, Read read, byte[][] rows, byte[][] families, byte[][] qualifiers, byte[][] values) {
    /** What the filter is for. */
    record Read(boolean isReversed, boolean takesAllColumns, boolean takesAllVersions, long clock) {}

    private static final String[] PATTERNS = {
        "^.$", "^..$", "^\\w+$", "a$", "^(?!a)", "(.)\\1", "(?<=a)b|\\d", "\\Q,\\E", "\\xFF", "\\uFFFD", "^VAL", "[^\\p{Alpha}]", "",
    };

    Filter next() {
        return switch (random.nextInt(8)) {
            case 0, 1, 2 -> independent(3);
            case 3 -> counting();
            case 4 -> all(independent(1), counting());
            case 5 -> read.takesAllColumns ? byColumn() : independent(2);
            case 6 -> read.takesAllVersions ? new SkipFilter(ofCells()) : independent(2);
            default -> switch (random.nextInt(4)) {
                case 0 -> all(independent(1), new PageFilter(random.nextInt(5)));
                case 1 -> new WhileMatchFilter(read.isReversed ? new RowFilter(operator(), comparator(rows)) : ofRows());
                case 2 -> read.takesAllVersions ? new WhileMatchFilter(ofCells()) : ofCells();
                default -> all(ofCells(), new KeyOnlyFilter(true));
            };
        };
    }

    /** What this passes of a cell depends on no other cell. */
    private Filter independent(int depth) {
        return switch (random.nextInt(depth == 0 ? 3 : 6)) {
            case 0 -> ofRows();
            case 1, 2 -> switch (random.nextInt(10)) {
                case 0 -> new KeyOnlyFilter();
                // HBase refuses it in a reverse scan, where it cannot load the other families on demand.
                case 1 -> read.isReversed ? ofCells() : new ColumnValueFilter(pick(families), pick(qualifiers), operator(), comparator(values));
                default -> ofCells();
            };
            default -> {
                List<Filter> members = several(() -> independent(depth - 1));
                boolean isAny = random.nextBoolean() && !(read.isReversed && members.stream().anyMatch(RandomFilters::seeksInRow));
                yield new FilterList(isAny ? FilterList.Operator.MUST_PASS_ONE : FilterList.Operator.MUST_PASS_ALL, members);
            }
        };
    }

    /** In a reverse scan, HBase loses cells if such a filter is under an OR. */
    private static boolean seeksInRow(Filter filter) {
        return filter instanceof ColumnPrefixFilter || filter instanceof MultipleColumnPrefixFilter
            || filter instanceof ColumnRangeFilter || filter instanceof TimestampsFilter
            || filter instanceof FilterList list && list.getFilters().stream().anyMatch(RandomFilters::seeksInRow);
    }

    private Filter ofRows() {
        return switch (random.nextInt(8)) {
            case 0 -> new PrefixFilter(prefix(rows));
            case 1 -> new InclusiveStopFilter(pick(rows));
            case 2 -> new MultiRowRangeFilter(several(this::rowRange));
            case 3 -> new FuzzyRowFilter(several(this::fuzzyKey));
            case 4 -> new RandomRowFilter(pick(-1f, 0f, 1f, 2f));
            default -> new RowFilter(operator(), comparator(rows));
        };
    }

    private Filter ofCells() {
        return switch (random.nextInt(10)) {
            case 0 -> new ColumnPrefixFilter(prefix(qualifiers));
            case 1 -> new MultipleColumnPrefixFilter(prefixesOfOneLength());
            case 2 -> new ColumnRangeFilter(bound(), random.nextBoolean(), bound(), random.nextBoolean());
            case 3 -> new TimestampsFilter(several(() -> Math.max(0, read.clock - random.nextInt(12))), random.nextBoolean());
            case 4 -> new FamilyFilter(operator(), comparator(families));
            case 5 -> new QualifierFilter(operator(), comparator(qualifiers));
            case 6 -> ofNumbers();
            case 7 -> new FilterList(pick(FilterList.Operator.values()));
            default -> new ValueFilter(operator(), comparator(values));
        };
    }

    /** A comparator of numbers is shown only values of 8 bytes. */
    private Filter ofNumbers() {
        RegexStringComparator eightBytes = new RegexStringComparator("\\A.{8}\\z");
        eightBytes.setCharset(StandardCharsets.ISO_8859_1);
        ByteArrayComparable number = random.nextBoolean()
            ? new LongComparator(pick(-1L, 0L, 7L, 8L))
            : new BigDecimalComparator(new BigDecimal(pick("-10", "-1e1", "0.0", "7.00", "6.9")));
        return all(new ValueFilter(CompareOperator.EQUAL, eightBytes), new ValueFilter(operator(), number));
    }

    private Filter counting() {
        return switch (random.nextInt(4)) {
            case 0 -> new FirstKeyOnlyFilter();
            case 1 -> withoutEmptyQualifier(new ColumnPaginationFilter(random.nextInt(5), random.nextInt(4)));
            case 2 -> withoutEmptyQualifier(new ColumnPaginationFilter(random.nextInt(5), pick(qualifiers)));
            default -> new FirstKeyValueMatchingQualifiersFilter(distinct(() -> pick(qualifiers)));
        };
    }

    /** HBase may take each version of the empty qualifier for a column. */
    private static Filter withoutEmptyQualifier(Filter filter) {
        return all(new QualifierFilter(CompareOperator.NOT_EQUAL, new BinaryComparator(new byte[0])), filter);
    }

    private Filter byColumn() {
        return switch (random.nextInt(6)) {
            case 0 -> new FilterList(pick(FilterList.Operator.values()), several(() -> columnTest(false)));
            case 1 -> all(ofRows(), columnTest(false), new PageFilter(random.nextInt(5)));
            case 2 -> columnTest(true);
            case 3 -> read.takesAllVersions ? dependent() : columnTest(true);
            default -> columnTest(false);
        };
    }

    private Filter columnTest(boolean excludes) {
        SingleColumnValueFilter filter = excludes
            ? new SingleColumnValueExcludeFilter(pick(families), pick(qualifiers), operator(), comparator(values))
            : new SingleColumnValueFilter(pick(families), pick(qualifiers), operator(), comparator(values));
        // HBase refuses this in a reverse scan, where it cannot load the other families on demand.
        filter.setFilterIfMissing(!read.isReversed && random.nextBoolean());
        filter.setLatestVersionOnly(excludes || !read.takesAllVersions || random.nextBoolean());
        return filter;
    }

    private Filter dependent() {
        return random.nextBoolean()
            ? new DependentColumnFilter(pick(families), pick(qualifiers), random.nextBoolean())
            : new DependentColumnFilter(pick(families), pick(qualifiers), random.nextBoolean(), operator(), comparator(values));
    }

    private static Filter all(Filter... filters) {
        return new FilterList(FilterList.Operator.MUST_PASS_ALL, filters);
    }

    private CompareOperator operator() {
        CompareOperator[] all = CompareOperator.values();
        return random.nextInt(3) == 0 ? CompareOperator.NOT_EQUAL : all[random.nextInt(CompareOperator.NO_OP.ordinal())];
    }

    private ByteArrayComparable comparator(byte[][] operands) {
        return switch (random.nextInt(9)) {
            case 0 -> new BinaryPrefixComparator(prefix(operands));
            case 1 -> new BitComparator(pick(operands), pick(BitComparator.BitwiseOp.values()));
            case 2 -> new NullComparator();
            case 3 -> new SubstringComparator(pick("A", "alue", "q", "G", " 2", ""));
            case 4, 5 -> regex();
            default -> new BinaryComparator(pick(operands));
        };
    }

    private RegexStringComparator regex() {
        int flags = pick(Pattern.DOTALL, Pattern.DOTALL, 0, Pattern.CASE_INSENSITIVE, Pattern.LITERAL);
        RegexStringComparator regex = new RegexStringComparator(pick(PATTERNS), flags);
        regex.setCharset(pick(StandardCharsets.UTF_8, StandardCharsets.ISO_8859_1, StandardCharsets.US_ASCII));
        return regex;
    }

    private RowRange rowRange() {
        byte[][] ends = {pick(rows), pick(rows)};
        Arrays.sort(ends, Bytes.BYTES_COMPARATOR);
        boolean isOneRow = Arrays.equals(ends[0], ends[1]);
        return new RowRange(
            random.nextInt(8) == 0 ? null : ends[0], isOneRow || random.nextBoolean(),
            random.nextInt(8) == 0 ? null : ends[1], isOneRow || random.nextBoolean());
    }

    private Pair<byte[], byte[]> fuzzyKey() {
        byte[] key = pick(rows).clone();
        byte[] mask = new byte[key.length];
        for (int at = 0; at < mask.length; at++) {
            mask[at] = (byte) random.nextInt(2);
        }
        boolean isAmbiguous = Arrays.stream(rows).anyMatch(row -> endsBeforeFixedByte(row, key, mask));
        return isAmbiguous ? fuzzyKey() : new Pair<>(key, mask);
    }

    /** Whether HBase returns such a row depends on whether it happens to seek past it. */
    private static boolean endsBeforeFixedByte(byte[] row, byte[] key, byte[] mask) {
        int mismatch = IntStream.range(0, key.length)
            .filter(at -> mask[at] == 0 && (at >= row.length || row[at] != key[at]))
            .findFirst().orElse(-1);
        return mismatch >= row.length;
    }

    /** HBase misses columns if one prefix begins with another. */
    private byte[][] prefixesOfOneLength() {
        int length = 1 + random.nextInt(2);
        return distinct(() -> Arrays.copyOf(pick(qualifiers), length)).toArray(byte[][]::new);
    }

    private byte[] bound() {
        return random.nextInt(4) == 0 ? null : pick(qualifiers);
    }

    private byte[] prefix(byte[][] keys) {
        byte[] key = pick(keys);
        return Arrays.copyOf(key, Math.min(key.length, 1 + random.nextInt(3)));
    }

    private Set<byte[]> distinct(Supplier<byte[]> make) {
        Set<byte[]> keys = new TreeSet<>(Bytes.BYTES_COMPARATOR);
        keys.addAll(several(make));
        return keys;
    }

    private <T> List<T> several(Supplier<T> make) {
        List<T> made = new ArrayList<>();
        for (int count = 1 + random.nextInt(3); count > 0; count--) {
            made.add(make.get());
        }
        return made;
    }

    @SafeVarargs
    private <T> T pick(T... choices) {
        return choices[random.nextInt(choices.length)];
    }
}
