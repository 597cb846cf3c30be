import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.ArrayList;
import java.util.List;
import java.util.Set;
import java.util.concurrent.Callable;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import org.apache.hadoop.hbase.TableName;
import org.apache.hadoop.hbase.client.Append;
import org.apache.hadoop.hbase.client.AsyncTable;
import org.apache.hadoop.hbase.client.ColumnFamilyDescriptorBuilder;
import org.apache.hadoop.hbase.client.Get;
import org.apache.hadoop.hbase.client.Increment;
import org.apache.hadoop.hbase.client.Put;
import org.apache.hadoop.hbase.client.Result;
import org.apache.hadoop.hbase.client.ResultScanner;
import org.apache.hadoop.hbase.client.Scan;
import org.apache.hadoop.hbase.client.Table;
import org.apache.hadoop.hbase.client.TableDescriptorBuilder;
import org.apache.hadoop.hbase.util.Bytes;

/**
 * Increments, appends and scans while the gateway in use is killed, and checks that each write was applied once.
 *
 * <p>Arguments: ZOOKEEPERS blocking|async. It prints the port of the gateway to kill, and reads a line once that is dead.
 */
public final class Failover {
    /** With so many calls in flight, some have been applied and not answered when the gateway dies. */
    private static final int WRITERS = 24;
    private static final int WRITES_BEFORE_AND_AFTER = 20;
    private static final int SCANNED_ROWS = 50;
    private static final byte[] F = Bytes.toBytes("f");
    private static final byte[] COUNTER = Bytes.toBytes("counter");

    private final Side side;
    private final boolean isAsync;
    private final TableName name;
    private final AsyncTable<?> async;
    /** What the increments of the counter that all writers share have returned. */
    private final Set<Long> counts = ConcurrentHashMap.newKeySet();
    private volatile boolean isKilled;

    private Failover(Side side, String api) {
        this.side = side;
        this.isAsync = api.equals("async");
        this.name = TableName.valueOf("failover_" + api);
        this.async = side.async().getTable(name);
    }

    public static void main(String[] arguments) {
        int status = 1;
        try {
            new Failover(Side.connect(Clients.settings(arguments[0])), arguments[1]).run();
            status = 0;
        } catch (Throwable failure) {
            failure.printStackTrace();
        }
        System.exit(status);
    }

    private void run() throws Exception {
        side.admin().createTable(TableDescriptorBuilder.newBuilder(name).setColumnFamily(ColumnFamilyDescriptorBuilder.of(F)).build());
        Table table = side.connection().getTable(name);
        for (int row = 0; row < SCANNED_ROWS; row++) {
            table.put(new Put(Bytes.toBytes(row)).addColumn(F, F, F));
        }
        Scan scan = new Scan().withStopRow(Bytes.toBytes(SCANNED_ROWS)).setCaching(1).setMaxResultSize(1);
        ResultScanner scanner = isAsync ? async.getScanner(scan) : table.getScanner(scan);
        check(Bytes.toInt(scanner.next().getRow()) == 0, "the scan has the wrong first row");

        ExecutorService threads = Executors.newCachedThreadPool();
        List<Future<Integer>> writers = new ArrayList<>();
        for (int number = 0; number < WRITERS; number++) {
            writers.add(threads.submit(writer(number)));
        }
        while (counts.size() < WRITERS * WRITES_BEFORE_AND_AFTER && writers.stream().noneMatch(Future::isDone)) {
            Thread.sleep(10);
        }
        System.out.println(gatewayPort());
        new BufferedReader(new InputStreamReader(System.in)).readLine();
        isKilled = true;

        if (isAsync) {
            // The async client never moves an open scanner to another server, so an application has to resume the scan.
            scanner = async.getScanner(new Scan().withStartRow(Bytes.toBytes(1)).withStopRow(Bytes.toBytes(SCANNED_ROWS)));
        }
        for (int row = 1; row < SCANNED_ROWS; row++) {
            check(Bytes.toInt(scanner.next().getRow()) == row, "the scan has lost or repeated row " + row);
        }
        check(scanner.next() == null, "the scan has too many rows");
        long increments = 0;
        for (Future<Integer> writer : writers) {
            increments += writer.get();
        }
        long stored = Bytes.toLong(table.get(new Get(COUNTER)).getValue(F, F));
        check(stored == increments, increments + " increments have made the counter " + stored);
        check(side.admin().getDescriptor(name).hasColumnFamily(F), "Admin has not carried on");
    }

    private int gatewayPort() throws Exception {
        if (isAsync) {
            return side.async().getRegionLocator(name).getRegionLocation(COUNTER).get().getPort();
        }
        return side.connection().getRegionLocator(name).getRegionLocation(COUNTER).getPort();
    }

    /** Returns how often it has incremented the shared counter. It also appends to a row of its own. */
    private Callable<Integer> writer(int number) {
        return () -> {
            Table table = side.connection().getTable(name);
            byte[] own = Bytes.toBytes("writer " + number);
            int writes = 0;
            for (int remaining = WRITES_BEFORE_AND_AFTER; remaining > 0; remaining -= isKilled ? 1 : 0) {
                writes++;
                Increment increment = new Increment(COUNTER).addColumn(F, F, 1);
                long count = Bytes.toLong(increment(table, increment, number % 2 == 0).getValue(F, F));
                check(counts.add(count), "two increments have returned " + count);
                Append append = new Append(own).addColumn(F, F, F);
                int length = (isAsync ? async.append(append).get() : table.append(append)).getValue(F, F).length;
                check(length == writes, writes + " appends have made " + length + " bytes");
            }
            return writes;
        };
    }

    private Result increment(Table table, Increment increment, boolean inBatch) throws Exception {
        if (isAsync) {
            return (inBatch ? async.<Result>batch(List.of(increment)).get(0) : async.increment(increment)).get();
        }
        if (!inBatch) {
            return table.increment(increment);
        }
        Object[] results = new Object[1];
        table.batch(List.of(increment), results);
        return (Result) results[0];
    }

    private static void check(boolean condition, String problem) {
        if (!condition) {
            throw new AssertionError(problem);
        }
    }
}
