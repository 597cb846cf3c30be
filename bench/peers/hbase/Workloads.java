import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collections;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.stream.IntStream;
import org.apache.hadoop.hbase.TableName;
import org.apache.hadoop.hbase.client.Admin;
import org.apache.hadoop.hbase.client.ColumnFamilyDescriptorBuilder;
import org.apache.hadoop.hbase.client.CompactionState;
import org.apache.hadoop.hbase.client.Connection;
import org.apache.hadoop.hbase.client.Get;
import org.apache.hadoop.hbase.client.Put;
import org.apache.hadoop.hbase.client.Result;
import org.apache.hadoop.hbase.client.ResultScanner;
import org.apache.hadoop.hbase.client.Scan;
import org.apache.hadoop.hbase.client.Table;
import org.apache.hadoop.hbase.client.TableDescriptorBuilder;

/**
 * The benchmark's client, which is the same for HBase and for Terrace.
 *
 * <p>Arguments: ZOOKEEPER RECORDS fixed|mixed. It reads commands, each a name and a number, and answers each with a line
 * that has a number: for a workload, its rate. With no arguments but the last two, it prints the size of the records.
 */
public final class Workloads {
    private static final TableName TABLE = TableName.valueOf("bench");
    private static final int REGIONS = 12;
    private static final int POINT_CLIENTS = 32;
    private static final int BULK_CLIENTS = 8;
    private static final int LOAD_BATCH_ROWS = 500;
    private static final int SHORT_SCAN_ROWS = 50;
    /** YCSB's workload B, and its constant for Zipf's law. */
    private static final int UPDATE_PERCENT = 5;
    private static final double ZIPF_EXPONENT = 0.99;

    private interface Operation {
        /** Returns how much it has done, in the unit of the workload's rate. */
        double run(Table table) throws Exception;
    }

    private final Connection connection;
    private final Admin admin;
    private final Records records;
    private final ExecutorService threads = Executors.newCachedThreadPool();
    /** The summed weights of the records by Zipf's law. Their keys are hashed, so the hot ones are scattered. */
    private final double[] weights;
    private final byte[] lastKey;

    private Workloads(Connection connection, Records records) throws Exception {
        this.connection = connection;
        this.admin = connection.getAdmin();
        this.records = records;
        this.weights = new double[records.count];
        Arrays.setAll(weights, at -> Math.pow(at + 1, -ZIPF_EXPONENT));
        Arrays.parallelPrefix(weights, Double::sum);
        this.lastKey = IntStream.range(0, records.count).mapToObj(Records::key).max(Arrays::compare).orElseThrow();
    }

    public static void main(String[] arguments) {
        int status = 1;
        try {
            int last = arguments.length - 1;
            Records records = new Records(Integer.parseInt(arguments[last - 1]), arguments[last].equals("mixed"));
            if (arguments.length == 2) {
                System.out.println(records.totalBytes());
            } else {
                new Workloads(Clients.connect(arguments[0]), records).serve();
            }
            status = 0;
        } catch (Throwable failure) {
            failure.printStackTrace();
        }
        System.exit(status);
    }

    private void serve() throws Exception {
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            String[] words = line.split(" ");
            System.out.println(run(words[0], Double.parseDouble(words[1])));
        }
    }

    /** `number` is the size of a block for `create`, and the seconds for a workload that has no end of its own. */
    private double run(String command, double number) throws Exception {
        switch (command) {
            case "create" -> admin.createTable(TableDescriptorBuilder.newBuilder(TABLE)
                .setColumnFamily(ColumnFamilyDescriptorBuilder.newBuilder(Records.FAMILY).setBlocksize((int) number).build())
                .build(), Records.splits(REGIONS));
            case "flush" -> admin.flush(TABLE);
            case "compact" -> compact();
            case "drop" -> {
                admin.disableTable(TABLE);
                admin.deleteTable(TABLE);
            }
            default -> {
                return measure(command, number);
            }
        }
        return 0;
    }

    private double measure(String workload, double seconds) throws Exception {
        return switch (workload) {
            case "load" -> load();
            case "gets" -> repeat(POINT_CLIENTS, seconds, table -> get(table, uniform()));
            case "puts" -> repeat(POINT_CLIENTS, seconds, table -> put(table, uniform()));
            case "scans" -> repeat(BULK_CLIENTS, seconds, this::shortScan);
            case "full-scan" -> repeat(1, seconds, this::fullScan);
            case "ycsb-b" -> repeat(POINT_CLIENTS, seconds, table ->
                ThreadLocalRandom.current().nextInt(100) < UPDATE_PERCENT ? put(table, zipfian()) : get(table, zipfian()));
            default -> throw new IllegalArgumentException("unknown command " + workload);
        };
    }

    private void compact() throws Exception {
        admin.majorCompact(TABLE);
        // HBase reports no compaction between two that are queued, so one answer is not enough.
        for (int quiet = 0; quiet < 5; quiet = admin.getCompactionState(TABLE) == CompactionState.NONE ? quiet + 1 : 0) {
            Thread.sleep(200);
        }
    }

    private double load() throws Exception {
        AtomicInteger next = new AtomicInteger();
        return rate(BULK_CLIENTS, table -> {
            int loaded = 0;
            for (int first; (first = next.getAndAdd(LOAD_BATCH_ROWS)) < records.count; ) {
                List<Put> puts = new ArrayList<>();
                for (int number = first; number < Math.min(first + LOAD_BATCH_ROWS, records.count); number++) {
                    puts.add(records.put(number));
                }
                loaded += puts.size();
                table.put(puts);
            }
            return loaded;
        });
    }

    private double get(Table table, int number) throws Exception {
        byte[] key = Records.key(number);
        Result row = table.get(new Get(key));
        records.check(row);
        require(Arrays.equals(row.getRow(), key), "a get has returned another row");
        return 1;
    }

    private double put(Table table, int number) throws Exception {
        table.put(records.put(number));
        return 1;
    }

    private double shortScan(Table table) throws Exception {
        byte[] start = Records.key(uniform());
        Scan scan = new Scan().withStartRow(start).setLimit(SHORT_SCAN_ROWS).setCaching(SHORT_SCAN_ROWS).setReadType(Scan.ReadType.PREAD);
        try (ResultScanner scanner = table.getScanner(scan)) {
            Result[] rows = scanner.next(SHORT_SCAN_ROWS);
            require(rows.length > 0 && Arrays.equals(rows[0].getRow(), start), "a scan has begun at another row");
            boolean isWhole = rows.length == SHORT_SCAN_ROWS || Arrays.equals(rows[rows.length - 1].getRow(), lastKey);
            require(isWhole, "a scan has ended early");
            Arrays.stream(rows).forEach(records::check);
        }
        return 1;
    }

    /** Returns the values' size in MiB. */
    private double fullScan(Table table) throws Exception {
        long bytes = 0;
        int rows = 0;
        try (ResultScanner scanner = table.getScanner(new Scan())) {
            for (Result row : scanner) {
                bytes += records.check(row);
                rows++;
            }
        }
        require(rows == records.count, "a full scan has returned " + rows + " rows");
        return bytes / (double) (1 << 20);
    }

    private double repeat(int clients, double seconds, Operation operation) throws Exception {
        long end = System.nanoTime() + (long) (seconds * 1e9);
        return rate(clients, table -> {
            double done = 0;
            do {
                done += operation.run(table);
            } while (System.nanoTime() < end);
            return done;
        });
    }

    /** Runs `work` once in each of `clients` threads, and returns what they do together in a second. */
    private double rate(int clients, Operation work) throws Exception {
        Callable<Double> client = () -> {
            try (Table table = connection.getTable(TABLE)) {
                return work.run(table);
            }
        };
        long start = System.nanoTime();
        double done = 0;
        for (Future<Double> result : threads.invokeAll(Collections.nCopies(clients, client))) {
            done += result.get();
        }
        return done / ((System.nanoTime() - start) / 1e9);
    }

    private int uniform() {
        return ThreadLocalRandom.current().nextInt(records.count);
    }

    private int zipfian() {
        int at = Arrays.binarySearch(weights, ThreadLocalRandom.current().nextDouble(weights[weights.length - 1]));
        return at < 0 ? -at - 1 : at;
    }

    private static void require(boolean condition, String problem) {
        if (!condition) {
            throw new IllegalStateException(problem);
        }
    }
}
