import java.io.File;
import java.io.OutputStream;
import java.net.InetSocketAddress;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hbase.HBaseConfiguration;
import org.apache.hadoop.hbase.LocalHBaseCluster;
import org.apache.phoenix.shaded.org.apache.zookeeper.server.NIOServerCnxnFactory;
import org.apache.phoenix.shaded.org.apache.zookeeper.server.ZooKeeperServer;

/**
 * HBase's ZooKeeper, master and one region server, in one process and on loopback.
 *
 * <p>Arguments: DIRECTORY [KEY=VALUE]... It prints its ZooKeeper address once it serves, and exits when its input ends,
 * so that it cannot outlive whoever started it.
 */
public final class RealHBase {
    private static final String HOST = "127.0.0.1";
    /** ZooKeeper allows sessions of 20 ticks, and a busy machine must not make one expire. */
    private static final int TICK_MS = 15_000;
    private static final int MAX_ZOOKEEPER_CONNECTIONS = 1000;

    public static void main(String[] arguments) {
        Thread starter = new Thread(() -> {
            try {
                start(arguments);
            } catch (Throwable failure) {
                failure.printStackTrace();
                Runtime.getRuntime().halt(1);
            }
        });
        starter.start();
        try {
            System.in.transferTo(OutputStream.nullOutputStream());
        } catch (java.io.IOException closed) {
            closed.printStackTrace();
        }
        Runtime.getRuntime().halt(0);
    }

    private static void start(String[] arguments) throws Exception {
        File directory = new File(arguments[0]).getAbsoluteFile();
        int port = startZooKeeper(new File(directory, "zookeeper"));
        Configuration settings = settings(directory, port);
        for (int at = 1; at < arguments.length; at++) {
            String[] setting = arguments[at].split("=", 2);
            settings.set(setting[0], setting[1]);
        }
        LocalHBaseCluster cluster = new LocalHBaseCluster(settings, 1, 1);
        cluster.startup();
        while (!cluster.getMaster(0).isInitialized()) {
            if (!cluster.getMasters().get(0).isAlive()) {
                throw new IllegalStateException("the master has exited");
            }
            Thread.sleep(50);
        }
        System.out.println(HOST + ":" + port);
    }

    /** HBase's own MiniZooKeeperCluster would listen on every address. */
    private static int startZooKeeper(File directory) throws Exception {
        System.setProperty("zookeeper.forceSync", "no");
        System.setProperty("zookeeper.preAllocSize", "100");
        directory.mkdirs();
        NIOServerCnxnFactory listener = new NIOServerCnxnFactory();
        listener.configure(new InetSocketAddress(HOST, 0), MAX_ZOOKEEPER_CONNECTIONS);
        listener.startup(new ZooKeeperServer(directory, directory, TICK_MS));
        return listener.getLocalPort();
    }

    private static Configuration settings(File directory, int zookeeperPort) {
        Configuration settings = HBaseConfiguration.create();
        settings.set("hbase.rootdir", new File(directory, "root").toURI().toString());
        settings.set("hbase.tmp.dir", new File(directory, "tmp").toString());
        settings.set("hadoop.tmp.dir", new File(directory, "tmp").toString());
        settings.set("hbase.zookeeper.quorum", HOST);
        settings.setInt("hbase.zookeeper.property.clientPort", zookeeperPort);
        settings.setInt("zookeeper.session.timeout", 20 * TICK_MS);
        for (String role : new String[] {"master", "regionserver"}) {
            settings.setInt("hbase." + role + ".port", 0);
            settings.setInt("hbase." + role + ".info.port", -1);
            settings.set("hbase." + role + ".ipc.address", HOST);
            settings.set("hbase." + role + ".hostname", "localhost");
        }
        // A local directory cannot sync a log in the way that HBase asks for.
        settings.set("hbase.wal.provider", "filesystem");
        settings.setBoolean("hbase.unsafe.stream.capability.enforce", false);
        settings.setInt("hbase.master.wait.on.regionservers.mintostart", 1);
        settings.setInt("hbase.master.wait.on.regionservers.maxtostart", 1);
        return settings;
    }
}
