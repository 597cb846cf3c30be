import java.io.File;
import java.io.PrintWriter;
import java.util.ArrayList;
import java.util.List;
import java.util.Random;
import java.util.concurrent.TimeUnit;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.hbase.Cell;
import org.apache.hadoop.hbase.CellUtil;
import org.apache.hadoop.hbase.HRegionLocation;
import org.apache.hadoop.hbase.KeepDeletedCells;
import org.apache.hadoop.hbase.KeyValue;
import org.apache.hadoop.hbase.NamespaceDescriptor;
import org.apache.hadoop.hbase.TableName;
import org.apache.hadoop.hbase.client.*;
import org.apache.hadoop.hbase.io.compress.Compression.Algorithm;
import org.apache.hadoop.hbase.io.encoding.DataBlockEncoding;
import org.apache.hadoop.hbase.io.hfile.HFile;
import org.apache.hadoop.hbase.io.hfile.HFileContextBuilder;
import org.apache.hadoop.hbase.tool.LoadIncrementalHFiles;
import org.apache.hadoop.hbase.util.Bytes;

/**
 * Has HBase write snapshots of every kind of file, and records what its own scan returns for each.
 *
 * <p>Arguments: ZOOKEEPER DIRECTORY SEED (all | fixture). For a snapshot NAME it writes DIRECTORY/NAME.txt, with a line for
 * each version. No time to live ends while anyone could be looking, so those files stay true.
 */
public final class Snapshots {
    private static final long FAR_FUTURE_MS = 1L << 45;
    private static final int TIMESTAMPS = 12;
    private static final String[] FAMILIES = {"diff", "fast", "index", "none", "order", "prefix", "ttl"};

    private static Connection connection;
    private static Admin admin;
    private static File directory;
    private static Random random;
    private static int rows;

    public static void main(String[] arguments) throws Exception {
        connection = Clients.connect(arguments[0]);
        admin = connection.getAdmin();
        directory = new File(arguments[1]);
        random = new Random(Long.parseLong(arguments[2]));
        if (arguments[3].equals("fixture")) {
            fixture();
        } else {
            all();
        }
        System.exit(0);
    }

    /** Few and small files, to be kept in the repository. */
    private static void fixture() throws Exception {
        rows = 12;
        TableName table = TableName.valueOf("small");
        admin.createTable(descriptor(table));
        write(table, 900, FAMILIES);
        split(table, 6);
        write(table, 40, "none");
        snapshot(table, "small");
    }

    private static void all() throws Exception {
        rows = 90;
        admin.createNamespace(NamespaceDescriptor.create("snapshots").build());
        TableName table = TableName.valueOf("snapshots:source"), clone = TableName.valueOf("a.clone-1");
        admin.createTable(descriptor(table), new byte[][] {row(30), row(60)});
        write(table, 4000, FAMILIES);
        bulkLoad(table);
        write(table, 4000, FAMILIES);
        snapshot(table, "files");

        split(table, 75);
        write(table, 1000, FAMILIES);
        snapshot(table, "references");

        admin.cloneSnapshot("files", clone);
        // The merge is in the table that stays, since HBase 2.2.7 loses the files of merged regions when it deletes one.
        List<HRegionLocation> regions = connection.getRegionLocator(clone).getAllRegionLocations();
        byte[] lower = regions.get(0).getRegion().getEncodedNameAsBytes();
        byte[] upper = regions.get(1).getRegion().getEncodedNameAsBytes();
        admin.mergeRegionsAsync(lower, upper, false).get(5, TimeUnit.MINUTES);
        split(clone, 75);
        write(clone, 1000, FAMILIES);
        snapshot(clone, "links");
        admin.disableTable(table);
        admin.snapshot("disabled", table);
        // This moves the files of all these snapshots, but for the clone's own, to the archive.
        admin.deleteTable(table);

        large();
        TableName mob = TableName.valueOf("mob");
        admin.createTable(TableDescriptorBuilder.newBuilder(mob).setValue("hbase.table.sanity.checks", "false")
                .setColumnFamily(family("none").setMobEnabled(true).setMobThreshold(1).build()).build());
        write(mob, 100, "none");
        snapshot(mob, "mob");
    }

    /** A history and a row that are too long for one piece, and a value of many blocks. */
    private static void large() throws Exception {
        TableName name = TableName.valueOf("large");
        byte[] family = Bytes.toBytes("f");
        admin.createTable(TableDescriptorBuilder.newBuilder(name)
                .setColumnFamily(ColumnFamilyDescriptorBuilder.newBuilder(family).setMaxVersions(2400).build()).build());
        try (BufferedMutator table = connection.getBufferedMutator(name)) {
            for (int number = 0; number < 2500; number++) {
                byte[] value = Bytes.toBytes(String.format("%01000d", number));
                table.mutate(new Put(row(0)).addColumn(family, Bytes.toBytes("history"), number, value));
                table.mutate(new Put(row(0)).addColumn(family, Bytes.toBytes("q" + number), 1, Bytes.toBytes("v")));
            }
            table.mutate(new Put(row(1)).addColumn(family, family, 1, Bytes.toBytes("v".repeat(3 << 20))));
        }
        snapshot(name, "large");
    }

    private static TableDescriptor descriptor(TableName name) {
        // Without compactions, references and hidden cells stay. Tiny index blocks give the index several levels.
        TableDescriptorBuilder table = TableDescriptorBuilder.newBuilder(name).setCompactionEnabled(false)
                .setValue("hbase.table.sanity.checks", "false")
                .setValue("hfile.index.block.max.size", "128").setValue("hfile.index.block.min.entries", "2");
        ColumnFamilyDescriptorBuilder[] families = {
            family("none").setKeepDeletedCells(KeepDeletedCells.TRUE),
            family("prefix").setDataBlockEncoding(DataBlockEncoding.PREFIX)
                    .setConfiguration("hbase.hstore.checksum.algorithm", "CRC32"),
            family("diff").setDataBlockEncoding(DataBlockEncoding.DIFF).setCompressTags(false)
                    .setConfiguration("hbase.hstore.bytes.per.checksum", "100"),
            family("fast").setDataBlockEncoding(DataBlockEncoding.FAST_DIFF).setCompressTags(true)
                    .setCompressionType(Algorithm.GZ).setBlocksize(rows > 20 ? 1 << 16 : 512),
            family("index").setDataBlockEncoding(DataBlockEncoding.ROW_INDEX_V1).setMaxVersions(1)
                    .setConfiguration("hbase.hstore.checksum.algorithm", "NULL"),
            family("ttl").setTimeToLive(86_400).setMinVersions(2).setCompressionType(Algorithm.GZ),
            family("order").setNewVersionBehavior(true).setMaxVersions(2).setDataBlockEncoding(DataBlockEncoding.FAST_DIFF),
        };
        for (ColumnFamilyDescriptorBuilder family : families) {
            table.setColumnFamily(family.build());
        }
        return table.build();
    }

    private static ColumnFamilyDescriptorBuilder family(String name) {
        return ColumnFamilyDescriptorBuilder.newBuilder(Bytes.toBytes(name)).setMaxVersions(3).setBlocksize(256);
    }

    /** Keys of several lengths, some of which are not text. */
    private static byte[] row(int number) {
        return Bytes.toBytesBinary(String.format("r%03d", number) + new String[] {"", "\\x00", "\\xFFlonger"}[number % 3]);
    }

    /** Random puts and deletes, which often have the same timestamps. Ends with a flush. */
    private static void write(TableName name, int count, String... families) throws Exception {
        List<Mutation> mutations = new ArrayList<>();
        for (int number = 0; number < count; number++) {
            mutations.add(mutation(families[random.nextInt(families.length)]));
        }
        try (Table table = connection.getTable(name)) {
            // The cells of one batch share a sequence id, which would leave little for NEW_VERSION_BEHAVIOR to order.
            for (int start = 0; start < count; start += 20) {
                table.batch(mutations.subList(start, start + 20), new Object[20]);
            }
        }
        admin.flush(name);
    }

    private static Mutation mutation(String familyName) {
        byte[] row = row(random.nextInt(rows)), family = Bytes.toBytes(familyName);
        // HBase's NEW_VERSION_BEHAVIOR mistakes the empty qualifier for that of a family's markers.
        int first = familyName.equals("order") ? 1 : 0;
        byte[] qualifier = Bytes.toBytes(new String[] {"", "q", "qq", "other"}[first + random.nextInt(4 - first)]);
        long timestamp = random.nextInt(TIMESTAMPS) + (random.nextInt(4) == 0 ? FAR_FUTURE_MS : 1);
        switch (random.nextInt(25)) {
            case 0:
                return new Delete(row).addFamily(family, 1 + random.nextInt(TIMESTAMPS / 2));
            case 1:
                return new Delete(row).addFamilyVersion(family, timestamp);
            case 2:
                return new Delete(row).addColumns(family, qualifier, timestamp);
            case 3: case 4: case 5: case 6:
                return new Delete(row).addColumn(family, qualifier, timestamp);
            default:
                String value = new String[] {"", "same", "v" + random.nextInt(100_000)}[random.nextInt(3)];
                Put put = new Put(row).addColumn(family, qualifier, timestamp, Bytes.toBytes(value));
                // The family with compressed tags gets more different ones than its dictionary holds.
                if (random.nextInt(familyName.equals("fast") ? 4 : 24) < 3) {
                    put.setTTL(random.nextInt(8) == 0 ? 1 : FAR_FUTURE_MS + random.nextInt(400));
                }
                return put;
        }
    }

    /** These cells replace earlier ones with the same timestamps, and later ones replace them. */
    private static void bulkLoad(TableName name) throws Exception {
        Configuration settings = connection.getConfiguration();
        settings.set("hbase.fs.tmp.dir", new File(directory, "staging").toString());
        Path loaded = new Path(new File(directory, "bulk").toURI());
        try (HFile.Writer file = HFile.getWriterFactoryNoCache(settings)
                .withPath(loaded.getFileSystem(settings), new Path(loaded, "none/file"))
                .withFileContext(new HFileContextBuilder().withIncludesMvcc(false).build()).create()) {
            for (int number = 0; number < 30; number++) {
                for (long timestamp = FAR_FUTURE_MS + TIMESTAMPS - 1; timestamp >= FAR_FUTURE_MS + 9; timestamp--) {
                    byte[] family = Bytes.toBytes("none"), qualifier = Bytes.toBytes("q");
                    file.append(new KeyValue(row(number), family, qualifier, timestamp, Bytes.toBytes("bulk")));
                }
            }
        }
        try (Table table = connection.getTable(name)) {
            new LoadIncrementalHFiles(settings).doBulkLoad(loaded, admin, table, connection.getRegionLocator(name));
        }
    }

    private static void split(TableName name, int number) throws Exception {
        RegionInfo region = connection.getRegionLocator(name).getRegionLocation(row(number), true).getRegion();
        admin.splitRegionAsync(region.getRegionName(), row(number)).get(5, TimeUnit.MINUTES);
    }

    private static void snapshot(TableName name, String snapshot) throws Exception {
        admin.snapshot(snapshot, name);
        try (Table table = connection.getTable(name);
                PrintWriter out = new PrintWriter(new File(directory, snapshot + ".txt"))) {
            for (Result result : table.getScanner(new Scan().readAllVersions())) {
                for (Cell cell : result.rawCells()) {
                    out.printf("%s %s:%s %d %s\n", Bytes.toStringBinary(result.getRow()).toLowerCase(),
                            Bytes.toString(CellUtil.cloneFamily(cell)), Bytes.toString(CellUtil.cloneQualifier(cell)),
                            cell.getTimestamp(), "=" + Bytes.toString(CellUtil.cloneValue(cell)));
                }
            }
        }
    }
}
