import java.io.IOException;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collections;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.function.BiConsumer;
import java.util.function.Consumer;
import org.apache.hadoop.hbase.client.Append;
import org.apache.hadoop.hbase.client.Delete;
import org.apache.hadoop.hbase.client.Get;
import org.apache.hadoop.hbase.client.Increment;
import org.apache.hadoop.hbase.client.Mutation;
import org.apache.hadoop.hbase.client.Put;
import org.apache.hadoop.hbase.client.Query;
import org.apache.hadoop.hbase.client.RowMutations;
import org.apache.hadoop.hbase.client.Scan;
import org.apache.hadoop.hbase.filter.Filter;
import org.apache.hadoop.hbase.util.Bytes;

/**
 * Makes random requests over few rows and columns, so that they meet often.
 *
 * <p>It avoids the two cases in which HBase's answer depends on when it last compacted, and Terrace differs on purpose:
 * a put beneath an earlier delete, and a read of a version that the family's limit has pushed out. Nor does a counter
 * overflow.
 */
final class Requests {
    enum Kind {
        /** The client gives timestamps, and families keep every version. So time ranges and single versions are used. */
        ALL_VERSIONS,
        /** The client gives timestamps, and families keep 1, 2 and 3 versions. */
        FEW_VERSIONS,
        /** The servers give timestamps, and families keep 1, 2 and 3 versions. So increments and appends are used. */
        SERVER_CLOCK
    }

    static final byte[][] ROWS = bytes("\\x00", "a", "a\\x00", "aa", "ab", "abc", "b", "b\\xFF", "ba", "c", "m,n", "\\xFF", "\\xFF\\xFF");
    static final byte[][] SPLITS = bytes("aa", "b", "d");
    static final byte[][] FAMILIES = bytes("f", "g", "gg");
    private static final byte[][] QUALIFIERS = bytes("", "p", "q", "q1", "q2", "\\xFF");
    private static final byte[][] VALUES = {
        {}, Bytes.toBytes("v"), Bytes.toBytes("value"), Bytes.toBytes("Value 2"), Bytes.toBytes("x"), {(byte) 0xFF, 0},
        Bytes.toBytes(0L), Bytes.toBytes(7L), Bytes.toBytes(-1L), Bytes.toBytes(Long.MAX_VALUE / 2),
    };
    /** Keys that no row has, for the ends of scans. */
    private static final byte[][] GAPS = bytes("", "0", "aab", "bb", "d", "z");
    private static final byte[] UNKNOWN_FAMILY = Bytes.toBytes("unknown");
    /** How far behind the logical clock a timestamp may be, so that writes arrive out of order. */
    private static final int MAX_LAG = 8;

    final Random random;
    final Kind kind;
    private final boolean usesFilters;
    /** Without the empty one if filters are used, since HBase may then seek from its cells past a family's delete marker. */
    private final byte[][] qualifiers;
    /** What has been made since the caller last cleared it, for the report of a difference. */
    final StringBuilder description = new StringBuilder();
    /** Set while a conditional write is made. HBase checks the families of some only if the condition holds. */
    boolean usesOnlyKnownFamilies;
    private long clock = MAX_LAG;
    /** The highest timestamp that each row's deletes may cover. */
    private final Map<String, Long> deletedUpTo = new HashMap<>();

    Requests(long seed, Kind kind, boolean usesFilters) {
        this.random = new Random(seed);
        this.kind = kind;
        this.usesFilters = usesFilters;
        this.qualifiers = Arrays.copyOfRange(QUALIFIERS, usesFilters ? 1 : 0, QUALIFIERS.length);
    }

    private static byte[][] bytes(String... texts) {
        return Arrays.stream(texts).map(Bytes::toBytesBinary).toArray(byte[][]::new);
    }

    boolean oneIn(int chances) {
        return random.nextInt(chances) == 0;
    }

    <T> T pick(T[] choices) {
        return choices[random.nextInt(choices.length)];
    }

    /** Adds to the description, and returns `value`. */
    <T> T note(String name, T value) {
        description.append(' ').append(name).append('=').append(Outcomes.show(value));
        return value;
    }

    byte[] row() {
        return pick(ROWS);
    }

    /** HBase applies a batch's changes to one row in no fixed order, so a batch has each row once. */
    List<byte[]> distinctRows() {
        List<byte[]> rows = new ArrayList<>(List.of(ROWS));
        Collections.shuffle(rows, random);
        return rows.subList(0, 1 + random.nextInt(6));
    }

    byte[] family() {
        return note("family", oneIn(150) && !usesOnlyKnownFamilies ? UNKNOWN_FAMILY : pick(FAMILIES));
    }

    byte[] qualifier() {
        return note("qualifier", pick(qualifiers));
    }

    byte[] value() {
        return note("value", pick(VALUES));
    }

    long recentTimestamp() {
        return clock - random.nextInt(MAX_LAG);
    }

    Put put(byte[] row) {
        Put put = new Put(note("| put", row));
        clock += random.nextInt(2);
        for (int cells = 1 + random.nextInt(5); cells > 0; cells--) {
            if (kind == Kind.SERVER_CLOCK) {
                put.addColumn(family(), qualifier(), value());
            } else {
                long timestamp = Math.max(recentTimestamp(), deletedUpTo.getOrDefault(Bytes.toHex(row), 0L) + 1);
                clock = Math.max(clock, timestamp);
                put.addColumn(family(), qualifier(), note("at", timestamp), value());
            }
        }
        return put;
    }

    /** `isAlone` says that nothing else changes the row in the same call, so that its latest version is well defined. */
    Delete delete(byte[] row, boolean isAlone) {
        note("| delete", row);
        if (kind == Kind.SERVER_CLOCK) {
            return deleteAtServerClock(row);
        }
        deletedUpTo.put(Bytes.toHex(row), clock);
        if (oneIn(10)) {
            return new Delete(row, note("upTo", recentTimestamp()));
        }
        Delete delete = new Delete(row);
        if (kind == Kind.ALL_VERSIONS && isAlone && oneIn(4)) {
            description.append(" latest");
            return delete.addColumn(family(), qualifier());
        }
        for (int parts = 1 + random.nextInt(2); parts > 0; parts--) {
            switch (random.nextInt(kind == Kind.ALL_VERSIONS ? 8 : 4)) {
                case 0 -> delete.addFamily(family(), note("upTo", recentTimestamp()));
                case 1, 2, 3 -> delete.addColumns(family(), qualifier(), note("upTo", recentTimestamp()));
                case 4 -> delete.addFamilyVersion(family(), note("version", recentTimestamp()));
                default -> delete.addColumn(family(), qualifier(), note("version", recentTimestamp()));
            }
        }
        return delete;
    }

    private Delete deleteAtServerClock(byte[] row) {
        return switch (random.nextInt(6)) {
            case 0 -> new Delete(row);
            case 1 -> new Delete(row).addFamily(family());
            default -> new Delete(row).addColumns(family(), qualifier()).addColumns(family(), qualifier());
        };
    }

    /** With the server's clock the deletes come last, since HBase's would hide the puts that follow them. */
    RowMutations mutations(byte[] row) throws IOException {
        RowMutations mutations = new RowMutations(row);
        if (kind != Kind.SERVER_CLOCK && oneIn(2)) {
            mutations.add((Mutation) delete(row, false));
        }
        mutations.add((Mutation) put(row));
        return oneIn(2) ? mutations.add((Mutation) delete(row, false)) : mutations;
    }

    Increment increment(byte[] row) {
        Increment increment = new Increment(note("| increment", row));
        for (byte[] qualifier : distinctQualifiers()) {
            long amount = oneIn(20) ? 1L << 40 : random.nextInt(7) - 2;
            increment.addColumn(family(), note("qualifier", qualifier), note("by", amount));
        }
        return increment.setReturnResults(note("returns", !oneIn(8)));
    }

    Append append(byte[] row) {
        Append append = new Append(note("| append", row));
        for (byte[] qualifier : distinctQualifiers()) {
            append.addColumn(family(), note("qualifier", qualifier), value());
        }
        return append.setReturnResults(note("returns", !oneIn(8)));
    }

    private List<byte[]> distinctQualifiers() {
        int first = random.nextInt(qualifiers.length);
        return oneIn(3) ? List.of(qualifiers[first], qualifiers[(first + 2) % qualifiers.length]) : List.of(qualifiers[first]);
    }

    Get get(byte[] row) throws IOException {
        Get get = new Get(note("| get", row));
        selectColumns(get::addFamily, get::addColumn);
        get.readVersions(versions());
        if (kind == Kind.ALL_VERSIONS && oneIn(3)) {
            long from = note("from", timeRangeStart());
            get.setTimeRange(from, note("to", from + random.nextInt(30)));
        }
        if (!narrow(get) && oneIn(8)) {
            get.setMaxResultsPerColumnFamily(note("perFamily", 1 + random.nextInt(3)));
            get.setRowOffsetPerColumnFamily(note("offset", random.nextInt(3)));
        }
        return get;
    }

    Scan scan() throws IOException {
        Scan scan = new Scan().setReversed(note("| scan reversed", oneIn(4)));
        chooseRows(scan);
        selectColumns(scan::addFamily, scan::addColumn);
        scan.readVersions(versions());
        if (kind == Kind.ALL_VERSIONS && oneIn(3)) {
            long from = note("from", timeRangeStart());
            scan.setTimeRange(from, note("to", from + random.nextInt(30)));
        }
        if (!narrow(scan)) {
            switch (random.nextInt(8)) {
                case 0 -> scan.setBatch(note("batch", 1 + random.nextInt(4)));
                case 1 -> scan.setMaxResultsPerColumnFamily(note("perFamily", 1 + random.nextInt(3)))
                    .setRowOffsetPerColumnFamily(note("offset", random.nextInt(3)));
                // Rows then arrive in pieces, which the client puts together.
                case 2 -> scan.setMaxResultSize(note("maxResultSize", 1 + random.nextInt(300)));
                default -> { }
            }
        }
        // With a batch size, HBase may count a row twice, and stop short of the limit.
        if (oneIn(4) && scan.getBatch() < 0) {
            scan.setLimit(note("limit", 1 + random.nextInt(5)));
        }
        return oneIn(3) ? scan.setCaching(note("caching", 1 + random.nextInt(3))) : scan;
    }

    private void chooseRows(Scan scan) {
        if (!scan.isReversed() && oneIn(8)) {
            scan.setRowPrefixFilter(note("prefix", row()));
            return;
        }
        byte[][] ends = {oneIn(3) ? pick(GAPS) : row(), oneIn(3) ? pick(GAPS) : row()};
        Arrays.sort(ends, scan.isReversed() ? Bytes.BYTES_COMPARATOR.reversed() : Bytes.BYTES_COMPARATOR);
        if (oneIn(10)) {
            // These older setters make a scan whose start equals its stop return that row.
            scan.setStartRow(note("startAndStop", ends[0])).setStopRow(ends[0]);
            return;
        }
        if (!oneIn(3)) {
            scan.withStartRow(note("start", ends[0]), note("inclusive", !oneIn(3)));
        }
        if (!oneIn(3)) {
            scan.withStopRow(note("stop", ends[1]), note("inclusive", oneIn(3)));
        }
    }

    private void selectColumns(Consumer<byte[]> addFamily, BiConsumer<byte[], byte[]> addColumn) {
        for (int parts = oneIn(2) ? 0 : 1 + random.nextInt(4); parts > 0; parts--) {
            if (oneIn(3)) {
                addFamily.accept(family());
            } else {
                addColumn.accept(family(), qualifier());
            }
        }
    }

    private int versions() {
        return note("versions", pick(new Integer[] {1, 1, 2, 3, Integer.MAX_VALUE}));
    }

    private long timeRangeStart() {
        return Math.max(0, clock - random.nextInt(40));
    }

    /** May add a family's time range or a filter, and says whether it has added a filter. */
    private boolean narrow(Query query) {
        if (kind == Kind.ALL_VERSIONS && oneIn(10)) {
            long from = note("familyFrom", timeRangeStart());
            query.setColumnFamilyTimeRange(note("of", pick(FAMILIES)), from, note("to", from + random.nextInt(30)));
            return false;
        }
        if (!usesFilters || oneIn(4)) {
            return false;
        }
        RandomFilters.Read read = query instanceof Scan scan
            ? new RandomFilters.Read(scan.isReversed(), !scan.hasFamilies(), scan.getMaxVersions() == Integer.MAX_VALUE, clock)
            : new RandomFilters.Read(false, !((Get) query).hasFamilies(), ((Get) query).getMaxVersions() == Integer.MAX_VALUE, clock);
        Filter filter = new RandomFilters(random, read, ROWS, FAMILIES, QUALIFIERS, VALUES).next();
        query.setFilter(note("filter", filter));
        return true;
    }
}
