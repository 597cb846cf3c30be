import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.Collections;
import java.util.Random;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.Semaphore;
import java.util.concurrent.TimeUnit;
import org.apache.hadoop.hbase.HConstants;
import org.apache.hadoop.hbase.TableName;
import org.apache.hadoop.hbase.client.*;
import org.apache.hadoop.hbase.replication.ReplicationPeerConfig;
import org.apache.hadoop.hbase.util.Bytes;

/**
 * HBase's side of a move, with a writer that never pauses.
 *
 * <p>Arguments: HBASE_ZOOKEEPER TERRACE_ZOOKEEPER SEED. It prints a line when the snapshot `move` is ready, and enables the
 * peer when it has read one, and says so. It exits when the writer has stopped and Terrace has its last edits.
 */
public final class Move {
    private static final TableName TABLE = TableName.valueOf("moved");
    private static final String PEER = "terrace";
    private static final int ROWS = 300;
    private static final int WRITES_PER_STAGE = 1000;
    /** Only this family has single versions deleted. It never reaches its limit, where HBase would uncover others. */
    private static final byte[] MANY = Bytes.toBytes("many");
    private static final byte[] ONE = Bytes.toBytes("one");
    private static final byte[][] FAMILIES = {MANY, ONE, Bytes.toBytes("three")};
    private static final int[] VERSIONS = {100_000, 1, 3};
    private static final byte[] COUNTER = Bytes.toBytes("counter");

    private static final Semaphore writes = new Semaphore(0);
    private static volatile boolean isStopping;

    public static void main(String[] arguments) {
        try {
            move(Clients.connect(arguments[0]), arguments[1], new Random(Long.parseLong(arguments[2])));
            System.exit(0);
        } catch (Throwable failure) {
            failure.printStackTrace();
            System.exit(1);
        }
    }

    private static void move(Connection hbase, String terrace, Random random) throws Exception {
        Admin admin = hbase.getAdmin();
        TableDescriptorBuilder descriptor = TableDescriptorBuilder.newBuilder(TABLE);
        for (int at = 0; at < FAMILIES.length; at++) {
            descriptor.setColumnFamily(ColumnFamilyDescriptorBuilder.newBuilder(FAMILIES[at]).setMaxVersions(VERSIONS[at])
                    .setScope(HConstants.REPLICATION_SCOPE_GLOBAL).build());
        }
        admin.createTable(descriptor.build(), new byte[][] {row(100)});
        Future<?> writer = Executors.newSingleThreadExecutor().submit(() -> write(hbase.getTable(TABLE), random));
        awaitWrites(writer);

        admin.addReplicationPeer(PEER, ReplicationPeerConfig.newBuilder().setClusterKey(terrace + ":/hbase").setSerial(true)
                .setReplicateAllUserTables(false).setTableCFsMap(Collections.singletonMap(TABLE, null)).build(), false);
        Table table = hbase.getTable(TABLE);
        // The snapshot has this row as deleted. Its edits are replicated too, and applying them would bring it back.
        byte[] hidden = Bytes.toBytes("hidden");
        table.delete(new Delete(hidden));
        awaitWrites(writer);
        admin.flush(TABLE);
        table.put(new Put(hidden).addColumn(ONE, COUNTER, 1, hidden));
        admin.snapshot("move", TABLE);
        System.out.println("snapshot");

        new BufferedReader(new InputStreamReader(System.in)).readLine();
        // A backlog that fills HBase's largest batch, of 64 MiB.
        for (int number = 0; number < 70; number++) {
            table.put(new Put(Bytes.toBytes("large" + number)).addColumn(ONE, COUNTER, new byte[1 << 20]));
        }
        awaitWrites(writer);
        admin.enableReplicationPeer(PEER);
        awaitWrites(writer);
        System.out.println("enabled");
        awaitWrites(writer);
        admin.flush(TABLE);
        RegionInfo upper = hbase.getRegionLocator(TABLE).getRegionLocation(row(200)).getRegion();
        admin.splitRegionAsync(upper.getRegionName(), row(200)).get(5, TimeUnit.MINUTES);
        awaitWrites(writer);
        isStopping = true;
        writer.get();

        // A region's edits arrive in order, so its last one shows that all have.
        Table copy = Clients.connect(terrace).getTable(TABLE);
        for (int number = 0; number < ROWS; number += 100) {
            byte[] last = Bytes.add(row(number), Bytes.toBytes("-last"));
            table.put(new Put(last).addColumn(ONE, COUNTER, last));
            while (!copy.exists(new Get(last))) {
                Thread.sleep(100);
            }
        }
        admin.removeReplicationPeer(PEER);
    }

    private static void awaitWrites(Future<?> writer) throws Exception {
        writes.drainPermits();
        while (!writes.tryAcquire(WRITES_PER_STAGE, 1, TimeUnit.SECONDS)) {
            if (writer.isDone()) {
                writer.get();
            }
        }
    }

    private static byte[] row(int number) {
        return Bytes.toBytes(String.format("r%03d", number));
    }

    private static Void write(Table table, Random random) throws Exception {
        while (!isStopping) {
            // Several writes to one row in a row often share a millisecond.
            byte[] row = row(random.nextInt(ROWS));
            for (int count = 1 + random.nextInt(4); count > 0; count--) {
                write(table, row, random);
                writes.release();
            }
        }
        return null;
    }

    private static void write(Table table, byte[] row, Random random) throws Exception {
        byte[] family = FAMILIES[random.nextInt(FAMILIES.length)];
        byte[] qualifier = Bytes.toBytes("q" + random.nextInt(3));
        Put put = new Put(row).addColumn(family, qualifier, Bytes.toBytes("v" + random.nextInt()));
        switch (random.nextInt(24)) {
            case 0 -> table.delete(new Delete(row));
            case 1 -> table.delete(new Delete(row).addFamily(family));
            case 2 -> table.delete(new Delete(row).addColumns(family, qualifier));
            case 3 -> table.delete(new Delete(row).addColumns(family, qualifier, System.currentTimeMillis() - 500));
            case 4 -> table.delete(new Delete(row).addColumn(MANY, qualifier));
            case 5 -> {
                Result found = table.get(new Get(row).addFamily(MANY));
                if (!found.isEmpty()) {
                    table.delete(new Delete(row).addFamilyVersion(MANY, found.rawCells()[0].getTimestamp()));
                }
            }
            case 6 -> table.mutateRow(RowMutations.of(java.util.List.of(new Delete(row).addFamily(family), put)));
            case 7, 8, 9 -> table.incrementColumnValue(row, family, COUNTER, 1 + random.nextInt(9));
            case 10 -> table.append(new Append(row).addColumn(family, qualifier, Bytes.toBytes("+")));
            case 11 -> table.put(put.setTTL(TimeUnit.DAYS.toMillis(1)));
            default -> table.put(put);
        }
    }
}
