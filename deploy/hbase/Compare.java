import java.io.IOException;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import java.util.concurrent.ConcurrentSkipListMap;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.zip.CRC32;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hbase.Cell;
import org.apache.hadoop.hbase.CellUtil;
import org.apache.hadoop.hbase.HBaseConfiguration;
import org.apache.hadoop.hbase.HConstants;
import org.apache.hadoop.hbase.TableName;
import org.apache.hadoop.hbase.client.Connection;
import org.apache.hadoop.hbase.client.ConnectionFactory;
import org.apache.hadoop.hbase.client.Delete;
import org.apache.hadoop.hbase.client.Get;
import org.apache.hadoop.hbase.client.Put;
import org.apache.hadoop.hbase.client.Result;
import org.apache.hadoop.hbase.client.ResultScanner;
import org.apache.hadoop.hbase.client.Scan;
import org.apache.hadoop.hbase.client.Table;
import org.apache.hadoop.hbase.util.Bytes;

/**
 * Compares every version of every row of a table in HBase with its copy in Terrace, while writes and replication go on.
 * It needs only HBase's client, and docs/hbase-move.md describes it.
 */
public final class Compare {
    private static final String USAGE =
            "usage: Compare HBASE_ZOOKEEPER TERRACE_ZOOKEEPER TABLE [--wait SECONDS] [--repair]";
    private static final int PARALLEL_REGIONS = 8;
    private static final long RECHECK_INTERVAL_MS = 500;
    /** Each is kept in memory. So many mean that the import or the replication is far behind. */
    private static final int MAX_UNEQUAL_ROWS = 100_000;

    private final Connection hbase;
    private final Connection terrace;
    private final TableName name;
    /** The rows that have not been seen equal, each with the digest of what HBase had at first. */
    private final Map<byte[], Long> unequal = new ConcurrentSkipListMap<>(Bytes.BYTES_COMPARATOR);
    private final AtomicInteger unequalCount = new AtomicInteger();

    private Compare(Connection hbase, Connection terrace, TableName name) {
        this.hbase = hbase;
        this.terrace = terrace;
        this.name = name;
    }

    public static void main(String[] arguments) {
        List<String> words = new ArrayList<>(Arrays.asList(arguments));
        boolean repairs = words.remove("--repair");
        boolean hasWait = words.size() == 5 && words.get(3).equals("--wait") && words.get(4).matches("[0-9]{1,6}");
        if (words.size() != 3 && !hasWait) {
            System.err.println(USAGE);
            System.exit(2);
        }
        try {
            Connection hbase = connect(words.get(0), false);
            Compare compare = new Compare(hbase, connect(words.get(1), true), TableName.valueOf(words.get(2)));
            long rows = compare.scan();
            compare.recheck(hasWait ? Long.parseLong(words.get(4)) : 30);
            System.exit(compare.report(rows, repairs) ? 0 : 1);
        } catch (Exception failure) {
            failure.printStackTrace();
            System.exit(2);
        }
    }

    /** `zookeeper` is HOST:PORT, or several with commas between them. Other settings come from hbase-site.xml. */
    private static Connection connect(String zookeeper, boolean isTerrace) throws IOException {
        Configuration settings = HBaseConfiguration.create();
        settings.set(HConstants.ZOOKEEPER_QUORUM, zookeeper);
        if (isTerrace) {
            settings.set(HConstants.ZOOKEEPER_ZNODE_PARENT, HConstants.DEFAULT_ZOOKEEPER_ZNODE_PARENT);
            settings.set("hbase.security.authentication", "simple");
        }
        return ConnectionFactory.createConnection(settings);
    }

    /** Returns the number of rows in either table. */
    private long scan() throws Exception {
        ExecutorService threads = Executors.newFixedThreadPool(PARALLEL_REGIONS);
        List<Future<Long>> counts = new ArrayList<>();
        // Each range ends where the next starts, so that no row is missed even if regions split meanwhile.
        List<byte[]> starts = new ArrayList<>(Arrays.asList(hbase.getRegionLocator(name).getStartKeys()));
        starts.removeIf(start -> start.length == 0);
        starts.sort(Bytes.BYTES_COMPARATOR);
        starts.add(HConstants.EMPTY_END_ROW);
        byte[] previous = HConstants.EMPTY_START_ROW;
        for (byte[] end : starts) {
            byte[] start = previous;
            counts.add(threads.submit(() -> scan(start, end)));
            previous = end;
        }
        long rows = 0;
        for (Future<Long> count : counts) {
            rows += count.get();
        }
        return rows;
    }

    private long scan(byte[] start, byte[] end) throws IOException {
        Scan scan = new Scan().withStartRow(start).withStopRow(end).readAllVersions().setCacheBlocks(false);
        try (Table source = hbase.getTable(name); Table copy = terrace.getTable(name);
                ResultScanner sourceRows = source.getScanner(new Scan(scan));
                ResultScanner copiedRows = copy.getScanner(new Scan(scan))) {
            long rows = 0;
            Result original = sourceRows.next();
            Result copied = copiedRows.next();
            for (; original != null || copied != null; rows++) {
                int order = original == null ? 1 : copied == null ? -1 : Bytes.compareTo(original.getRow(), copied.getRow());
                if (order > 0) {
                    noteUnequal(copied.getRow(), Result.EMPTY_RESULT);
                } else if (order < 0 || !areEqual(original, copied)) {
                    noteUnequal(original.getRow(), original);
                }
                original = order <= 0 ? sourceRows.next() : original;
                copied = order >= 0 ? copiedRows.next() : copied;
            }
            return rows;
        }
    }

    private void noteUnequal(byte[] row, Result original) throws IOException {
        unequal.put(row, digest(original));
        if (unequalCount.incrementAndGet() > MAX_UNEQUAL_ROWS) {
            throw new IOException("more than " + MAX_UNEQUAL_ROWS + " rows differ: has the replication caught up?");
        }
    }

    /** Gives the replication time to bring each unequal row up to date. */
    private void recheck(long seconds) throws Exception {
        long deadline = System.nanoTime() + TimeUnit.SECONDS.toNanos(seconds);
        while (!unequal.isEmpty() && System.nanoTime() - deadline < 0) {
            Thread.sleep(RECHECK_INTERVAL_MS);
            for (byte[] row : unequal.keySet()) {
                if (areEqual(get(hbase, row), get(terrace, row))) {
                    unequal.remove(row);
                }
            }
        }
    }

    /** Returns whether the tables were equal. */
    private boolean report(long rows, boolean repairs) throws IOException {
        long changing = 0;
        for (Map.Entry<byte[], Long> entry : unequal.entrySet()) {
            byte[] row = entry.getKey();
            Result original = get(hbase, row);
            boolean isChanging = digest(original) != entry.getValue();
            if (isChanging) {
                changing++;
            } else if (repairs) {
                replace(row, original);
            }
            System.out.println((isChanging ? "changing " : repairs ? "repaired " : "differs ") + Bytes.toStringBinary(row));
        }
        System.out.println(rows + " rows, " + (unequal.size() - changing) + " different, " + changing + " changing");
        return unequal.isEmpty();
    }

    private void replace(byte[] row, Result original) throws IOException {
        try (Table copy = terrace.getTable(name)) {
            copy.delete(new Delete(row, HConstants.LATEST_TIMESTAMP - 1));
            for (Cell cell : cells(original)) {
                copy.put(new Put(row).add(cell));
            }
        }
    }

    private Result get(Connection cluster, byte[] row) throws IOException {
        try (Table table = cluster.getTable(name)) {
            return table.get(new Get(row).readAllVersions());
        }
    }

    private static Cell[] cells(Result row) {
        return row.isEmpty() ? new Cell[0] : row.rawCells();
    }

    private static boolean areEqual(Result original, Result copied) {
        Cell[] originals = cells(original);
        Cell[] copies = cells(copied);
        boolean areEqual = originals.length == copies.length;
        for (int at = 0; areEqual && at < originals.length; at++) {
            areEqual = CellUtil.equals(originals[at], copies[at]) && CellUtil.matchingValue(originals[at], copies[at]);
        }
        return areEqual;
    }

    /** Tells whether a row has changed, without keeping it in memory. */
    private static long digest(Result row) {
        CRC32 digest = new CRC32();
        for (Cell cell : cells(row)) {
            digest.update(CellUtil.cloneFamily(cell));
            digest.update(CellUtil.cloneQualifier(cell));
            digest.update(Bytes.toBytes(cell.getTimestamp()));
            digest.update(CellUtil.cloneValue(cell));
        }
        return digest.getValue();
    }
}
