import java.io.IOException;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Set;
import java.util.TreeMap;
import java.util.concurrent.Callable;
import java.util.regex.Pattern;
import org.apache.hadoop.hbase.ClusterMetrics;
import org.apache.hadoop.hbase.HRegionLocation;
import org.apache.hadoop.hbase.NamespaceDescriptor;
import org.apache.hadoop.hbase.TableName;
import org.apache.hadoop.hbase.client.Admin;
import org.apache.hadoop.hbase.client.AsyncAdmin;
import org.apache.hadoop.hbase.client.ColumnFamilyDescriptor;
import org.apache.hadoop.hbase.client.ColumnFamilyDescriptorBuilder;
import org.apache.hadoop.hbase.client.CompactionState;
import org.apache.hadoop.hbase.client.Get;
import org.apache.hadoop.hbase.client.Put;
import org.apache.hadoop.hbase.client.RegionInfo;
import org.apache.hadoop.hbase.client.RegionLocator;
import org.apache.hadoop.hbase.client.Scan;
import org.apache.hadoop.hbase.client.Table;
import org.apache.hadoop.hbase.client.TableDescriptor;
import org.apache.hadoop.hbase.client.TableDescriptorBuilder;
import org.apache.hadoop.hbase.io.compress.Compression;
import org.apache.hadoop.hbase.io.encoding.DataBlockEncoding;
import org.apache.hadoop.hbase.regionserver.BloomType;
import org.apache.hadoop.hbase.util.Bytes;

/** Calls of Admin, AsyncAdmin and RegionLocator on one side. Each is marked as one that succeeds or one that fails. */
final class AdminScript {
    record Line(String name, Outcomes.Outcome outcome) {}

    private static final String NAMESPACE = "script";
    private static final TableName TABLE = TableName.valueOf(NAMESPACE, "t");
    private static final TableName CLONE = TableName.valueOf("script_clone");
    private static final TableName MISSING = TableName.valueOf("script_missing");
    private static final Pattern OURS = Pattern.compile("script.*");
    private static final byte[] F = Bytes.toBytes("f");
    private static final byte[] G = Bytes.toBytes("g");
    private static final long WAIT_MS = 120_000;

    private final Side side;
    private final Admin admin;
    private final List<Line> lines = new ArrayList<>();

    AdminScript(Side side) {
        this.side = side;
        this.admin = side.admin();
    }

    List<Line> run() {
        namespaces();
        creation();
        listings();
        locations();
        families();
        maintenance();
        snapshots();
        states();
        splitsAndMerges();
        cluster();
        asyncAdmin();
        removal();
        return lines;
    }

    private void namespaces() {
        does("create a namespace", () -> admin.createNamespace(namespace("owner", "ada")));
        fails("create it again", () -> admin.createNamespace(namespace("owner", "bob")));
        fails("create the default namespace", () -> admin.createNamespace(NamespaceDescriptor.DEFAULT_NAMESPACE));
        does("modify a namespace", () -> admin.modifyNamespace(namespace("team", "")));
        gives("describe it", () -> new TreeMap<>(admin.getNamespaceDescriptor(NAMESPACE).getConfiguration()));
        gives("list namespaces", () -> Arrays.stream(admin.listNamespaceDescriptors())
            .map(NamespaceDescriptor::getName)
            .filter(Set.of("default", "hbase", NAMESPACE)::contains)
            .toList());
        fails("describe a missing namespace", () -> admin.getNamespaceDescriptor("missing"));
        fails("modify a missing namespace", () -> admin.modifyNamespace(NamespaceDescriptor.create("missing").build()));
        fails("delete a missing namespace", () -> admin.deleteNamespace("missing"));
        fails("delete the default namespace", () -> admin.deleteNamespace("default"));
        fails("list a missing namespace", () -> admin.listTableNamesByNamespace("missing"));
        fails("create a table in a missing namespace", () -> admin.createTable(plain(TableName.valueOf("missing:t"))));
    }

    private void creation() {
        ColumnFamilyDescriptor tuned = ColumnFamilyDescriptorBuilder.newBuilder(F)
            .setMaxVersions(3).setMinVersions(1).setTimeToLive(86_400).setInMemory(true).setBlocksize(8192)
            .setCompressionType(Compression.Algorithm.GZ).setDataBlockEncoding(DataBlockEncoding.FAST_DIFF)
            .setBloomFilterType(BloomType.ROWCOL).setValue("mine", "yes").setConfiguration("some.key", "1").build();
        TableDescriptor table = TableDescriptorBuilder.newBuilder(TABLE)
            .setColumnFamily(tuned).setMaxFileSize(1L << 33).setValue("owner", "ada").build();
        does("create a table", () -> admin.createTable(table, Bytes.toByteArrays(new String[] {"m", "d", "t"})));
        gives("its descriptor is equal", () -> admin.getDescriptor(TABLE).equals(table));
        fails("create it again", () -> admin.createTable(table));
        fails("create a table without a family", () -> admin.createTable(TableDescriptorBuilder.newBuilder(MISSING).build()));
        fails("create a table with a TTL of 0", () -> admin.createTable(TableDescriptorBuilder.newBuilder(MISSING)
            .setColumnFamily(ColumnFamilyDescriptorBuilder.newBuilder(F).setTimeToLive(0).build()).build()));
        fails("delete a namespace that has a table", () -> admin.deleteNamespace(NAMESPACE));
        does("write rows", () -> write(TABLE, "a", "b", "e", "f", "g", "h", "n", "z"));
    }

    private void listings() {
        gives("exists", () -> List.of(admin.tableExists(TABLE), admin.tableExists(MISSING)));
        gives("available", () -> List.of(admin.isTableAvailable(TABLE), admin.isTableAvailable(MISSING)));
        gives("names by pattern", () -> admin.listTableNames(OURS));
        gives("a pattern matches whole names", () -> admin.listTableNames(Pattern.compile("script")));
        gives("names by namespace", () -> admin.listTableNamesByNamespace(NAMESPACE));
        gives("descriptors by pattern", () -> admin.listTableDescriptors(OURS));
        gives("descriptors by name", () -> admin.listTableDescriptors(List.of(TABLE, MISSING)));
        gives("descriptors by namespace", () -> admin.listTableDescriptorsByNamespace(Bytes.toBytes(NAMESPACE)));
        gives("a table's own descriptor", () -> table(TABLE).getDescriptor());
        fails("describe a missing table", () -> admin.getDescriptor(MISSING));
        fails("ask whether a missing table is enabled", () -> admin.isTableEnabled(MISSING));
        fails("read a missing table", () -> table(MISSING).get(new Get(F)));
        fails("scan a missing table", () -> rows(MISSING));
        fails("write a missing table", () -> write(MISSING, "a"));
    }

    private void locations() {
        gives("regions", () -> ranges(TABLE));
        gives("start keys", () -> locator(TABLE).getStartKeys());
        gives("end keys", () -> locator(TABLE).getEndKeys());
        gives("all locations", () -> locator(TABLE).getAllRegionLocations().stream().map(AdminScript::range).toList());
        for (String row : List.of("", "c", "d", "m,", "zz")) {
            gives("the location of '" + row + "'", () -> range(locator(TABLE).getRegionLocation(Bytes.toBytes(row), true)));
            gives("the same, async", () -> range(side.async().getRegionLocator(TABLE).getRegionLocation(Bytes.toBytes(row)).get()));
        }
        gives("the regions of a missing table", () -> ranges(MISSING));
        fails("a location in a missing table", () -> locator(MISSING).getRegionLocation(F));
        gives("the sizes that MapReduce asks for", () -> {
            HRegionLocation first = locator(TABLE).getRegionLocation(F);
            return admin.getRegionMetrics(first.getServerName(), TABLE).stream()
                .map(metrics -> Bytes.equals(metrics.getRegionName(), first.getRegion().getRegionName()))
                .sorted()
                .toList();
        });
        gives("a server's regions", () -> admin.getRegions(locator(TABLE).getRegionLocation(F).getServerName()).stream()
            .filter(region -> region.getTable().equals(TABLE))
            .count());
    }

    private void families() {
        ColumnFamilyDescriptor added = ColumnFamilyDescriptorBuilder.newBuilder(G).setMaxVersions(2).build();
        fails("modify a missing family", () -> admin.modifyColumnFamily(TABLE, added));
        fails("delete a missing family", () -> admin.deleteColumnFamily(TABLE, G));
        fails("delete the only family", () -> admin.deleteColumnFamily(TABLE, F));
        fails("add a family to a missing table", () -> admin.addColumnFamily(MISSING, added));
        does("add a family", () -> admin.addColumnFamily(TABLE, added));
        fails("add it again", () -> admin.addColumnFamily(TABLE, added));
        does("write to it", () -> table(TABLE).put(new Put(F).addColumn(G, G, G)));
        does("modify it", () -> admin.modifyColumnFamily(TABLE, ColumnFamilyDescriptorBuilder.newBuilder(G).setTimeToLive(999).build()));
        gives("describe the modified table", () -> admin.getDescriptor(TABLE));
        does("delete it", () -> admin.deleteColumnFamily(TABLE, G));
        fails("read the deleted family", () -> table(TABLE).get(new Get(F).addFamily(G)));
        does("modify the table", () -> admin.modifyTable(TableDescriptorBuilder.newBuilder(admin.getDescriptor(TABLE))
            .setColumnFamily(added).removeValue(Bytes.toBytes("owner")).setValue("team", "x").build()));
        gives("describe it again", () -> admin.getDescriptor(TABLE));
        gives("the family has come back empty", () -> rows(TABLE));
        fails("modify a missing table", () -> admin.modifyTable(plain(MISSING)));
    }

    private void maintenance() {
        does("flush", () -> admin.flush(TABLE));
        does("flush a region", () -> admin.flushRegion(admin.getRegions(TABLE).get(0).getRegionName()));
        fails("flush a missing table", () -> admin.flush(MISSING));
        does("compact", () -> admin.compact(TABLE));
        does("compact a family", () -> admin.majorCompact(TABLE, F));
        does("compact a region", () -> admin.majorCompactRegion(admin.getRegions(TABLE).get(0).getEncodedNameAsBytes()));
        does("the compactions end", () -> await(() -> admin.getCompactionState(TABLE) == CompactionState.NONE));
        fails("compact a missing table", () -> admin.majorCompact(MISSING));
    }

    private void snapshots() {
        does("take a snapshot", () -> admin.snapshot("script_1", TABLE));
        fails("take it again", () -> admin.snapshot("script_1", TABLE));
        fails("take one of a missing table", () -> admin.snapshot("script_2", MISSING));
        does("write after it", () -> write(TABLE, "later"));
        does("clone it", () -> admin.cloneSnapshot("script_1", CLONE));
        gives("the clone", () -> List.of(rows(CLONE), ranges(CLONE), admin.getDescriptor(CLONE)));
        gives("a pattern with the default namespace", () -> admin.listTableNames(Pattern.compile("default:script_.*")));
        gives("the order of names", () -> admin.listTableNames(OURS));
        fails("clone it again", () -> admin.cloneSnapshot("script_1", CLONE));
        fails("clone a missing snapshot", () -> admin.cloneSnapshot("script_9", MISSING));
        fails("clone into a missing namespace", () -> admin.cloneSnapshot("script_1", TableName.valueOf("missing:t")));
        fails("restore an enabled table", () -> admin.restoreSnapshot("script_1"));
        fails("restore a missing snapshot", () -> admin.restoreSnapshot("script_9"));
        does("disable", () -> admin.disableTable(TABLE));
        does("take a snapshot of a disabled table", () -> admin.snapshot("script_2", TABLE));
        does("restore", () -> admin.restoreSnapshot("script_1"));
        gives("it is still disabled", () -> admin.isTableDisabled(TABLE));
        does("enable", () -> admin.enableTable(TABLE));
        gives("the restored table", () -> List.of(rows(TABLE), ranges(TABLE), admin.getDescriptor(TABLE)));
        gives("list snapshots", () -> admin.listSnapshots(OURS).stream().map(it -> it.getName() + " " + it.getTableName()).sorted().toList());
        does("delete snapshots", () -> admin.deleteSnapshots(OURS));
        fails("delete a missing snapshot", () -> admin.deleteSnapshot("script_1"));
        gives("the clone outlives its snapshot", () -> rows(CLONE));
    }

    private void states() {
        fails("enable an enabled table", () -> admin.enableTable(CLONE));
        fails("delete an enabled table", () -> admin.deleteTable(CLONE));
        fails("truncate an enabled table", () -> admin.truncateTable(CLONE, true));
        does("disable the clone", () -> admin.disableTable(CLONE));
        fails("disable a disabled table", () -> admin.disableTable(CLONE));
        gives("its state", () -> List.of(admin.isTableEnabled(CLONE), admin.isTableDisabled(CLONE), admin.tableExists(CLONE)));
        fails("read a disabled table", () -> table(CLONE).get(new Get(F)));
        fails("scan a disabled table", () -> rows(CLONE));
        fails("write a disabled table", () -> table(CLONE).put(new Put(F).addColumn(F, F, F)));
        does("truncate with its splits", () -> admin.truncateTable(CLONE, true));
        gives("the truncated table", () -> List.of(admin.isTableEnabled(CLONE), rows(CLONE), ranges(CLONE), admin.getDescriptor(CLONE)));
        does("write to the truncated table", () -> write(CLONE, "x"));
        does("disable it again", () -> admin.disableTable(CLONE));
        does("truncate without its splits", () -> admin.truncateTable(CLONE, false));
        gives("it has one region", () -> List.of(rows(CLONE), ranges(CLONE)));
        fails("enable a missing table", () -> admin.enableTable(MISSING));
        fails("disable a missing table", () -> admin.disableTable(MISSING));
        fails("truncate a missing table", () -> admin.truncateTable(MISSING, false));
        fails("delete a missing table", () -> admin.deleteTable(MISSING));
    }

    /** HBase cannot split or merge a region that still shares files, so the merge is of regions that were not split. */
    private void splitsAndMerges() {
        fails("split an empty table in the middle", () -> admin.split(CLONE));
        does("write to it", () -> write(CLONE, "a", "b", "c", "x", "y"));
        does("split at a row", () -> admin.split(CLONE, Bytes.toBytes("k")));
        does("the split ends", () -> await(() -> ranges(CLONE).size() == 2));
        gives("the split table", () -> List.of(rows(CLONE), ranges(CLONE)));
        fails("split a missing table", () -> admin.split(MISSING));
        fails("merge regions that are apart", () -> merge(0, 2));
        fails("merge a region with itself", () -> merge(1, 1));
        does("merge neighbours", () -> merge(2, 1));
        gives("the merged table", () -> List.of(rows(TABLE), ranges(TABLE)));
    }

    private void cluster() {
        gives("the cluster's status", () -> {
            ClusterMetrics status = admin.getClusterMetrics();
            return List.of(status.getLiveServerMetrics().size(), status.getDeadServerNames(), status.getBackupMasterNames(),
                status.getBalancerOn(), status.getMasterName() != null, status.getRegionCount() >= 5,
                status.getClusterId().equals(side.async().getAdmin().getClusterMetrics().get().getClusterId()));
        });
        gives("its region servers", () -> admin.getRegionServers().size());
        gives("switch the balancer", () -> List.of(
            admin.balancerSwitch(false, true), admin.isBalancerEnabled(), admin.balance(), admin.balancerSwitch(true, true)));
        gives("security", admin::getSecurityCapabilities);
    }

    private void asyncAdmin() {
        AsyncAdmin async = side.async().getAdmin();
        TableName name = TableName.valueOf(NAMESPACE, "async");
        does("create, async", () -> async.createTable(plain(name), Bytes.toBytes("a"), Bytes.toBytes("z"), 3).get());
        fails("create again, async", () -> async.createTable(plain(name)).get());
        gives("describe, async", () -> List.of(async.tableExists(name).get(), async.isTableAvailable(name).get(),
            async.getDescriptor(name).get(), async.getRegions(name).get().size(), async.listTableNames(OURS, false).get()));
        does("flush, async", () -> async.flush(name).get());
        does("disable, async", () -> async.disableTable(name).get());
        does("delete, async", () -> async.deleteTable(name).get());
    }

    private void removal() {
        for (TableName name : List.of(TABLE, CLONE)) {
            does("disable " + name, () -> admin.disableTable(name));
            does("delete " + name, () -> admin.deleteTable(name));
        }
        fails("read a deleted table", () -> table(TABLE).get(new Get(F)));
        gives("nothing is left", () -> List.of(admin.listTableNames(OURS), admin.listTableNamesByNamespace(NAMESPACE)));
        does("delete the namespace", () -> admin.deleteNamespace(NAMESPACE));
        fails("describe the deleted namespace", () -> admin.getNamespaceDescriptor(NAMESPACE));
    }

    private interface Action {
        void run() throws Exception;
    }

    private void gives(String name, Callable<Object> call) {
        record(name, call, false);
    }

    private void does(String name, Action action) {
        record(name, () -> run(action), false);
    }

    private void fails(String name, Action action) {
        record(name, () -> run(action), true);
    }

    private static Object run(Action action) throws Exception {
        action.run();
        return "done";
    }

    /** A call that goes against its mark must not pass for equal, even if it does so on both sides. */
    private void record(String name, Callable<Object> call, boolean shouldFail) {
        Outcomes.Outcome outcome = Outcomes.of(call);
        if (outcome.detail().isEmpty() == shouldFail) {
            outcome = new Outcomes.Outcome("unexpected on side " + System.identityHashCode(side) + ": " + outcome.text(), outcome.detail());
        }
        lines.add(new Line(name, outcome));
    }

    private static void await(Callable<Boolean> condition) throws Exception {
        long deadline = System.currentTimeMillis() + WAIT_MS;
        while (!condition.call()) {
            if (System.currentTimeMillis() > deadline) {
                throw new IllegalStateException("gave up waiting");
            }
            Thread.sleep(50);
        }
    }

    private static NamespaceDescriptor namespace(String key, String value) {
        return NamespaceDescriptor.create(NAMESPACE).addConfiguration(key, value).build();
    }

    private static TableDescriptor plain(TableName name) {
        return TableDescriptorBuilder.newBuilder(name).setColumnFamily(ColumnFamilyDescriptorBuilder.of(F)).build();
    }

    private Table table(TableName name) throws IOException {
        return side.connection().getTable(name);
    }

    private RegionLocator locator(TableName name) throws IOException {
        return side.connection().getRegionLocator(name);
    }

    private void write(TableName name, String... rows) throws IOException {
        table(name).put(Arrays.stream(rows).map(row -> new Put(Bytes.toBytes(row)).addColumn(F, F, Bytes.toBytes(row))).toList());
    }

    private Object rows(TableName name) throws IOException {
        return Steps.all(table(name).getScanner(new Scan()));
    }

    private List<String> ranges(TableName name) throws IOException {
        return regions(name).stream().map(AdminScript::range).toList();
    }

    private List<RegionInfo> regions(TableName name) throws IOException {
        return admin.getRegions(name).stream().sorted(RegionInfo.COMPARATOR).toList();
    }

    private void merge(int first, int second) throws Exception {
        List<RegionInfo> regions = regions(TABLE);
        admin.mergeRegionsAsync(regions.get(first).getEncodedNameAsBytes(), regions.get(second).getEncodedNameAsBytes(), false).get();
    }

    private static String range(HRegionLocation location) {
        return range(location.getRegion());
    }

    private static String range(RegionInfo region) {
        return Outcomes.show(region.getStartKey()) + ".." + Outcomes.show(region.getEndKey());
    }
}
