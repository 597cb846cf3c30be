package org.slf4j.impl;

import java.lang.reflect.Proxy;
import java.util.Arrays;
import java.util.List;
import org.slf4j.ILoggerFactory;
import org.slf4j.Logger;
import org.slf4j.helpers.FormattingTuple;
import org.slf4j.helpers.MessageFormatter;

/** The jar has no logging backend. This one prints to stderr, from the level in HBASE_LOG_LEVEL, or `warn`, upwards. */
public final class StaticLoggerBinder {
    private static final List<String> LEVELS = List.of("trace", "debug", "info", "warn", "error");
    private static final int LOWEST = LEVELS.indexOf(System.getenv().getOrDefault("HBASE_LOG_LEVEL", "warn"));

    public static StaticLoggerBinder getSingleton() {
        return new StaticLoggerBinder();
    }

    public String getLoggerFactoryClassStr() {
        return getClass().getName();
    }

    public ILoggerFactory getLoggerFactory() {
        return name -> (Logger) Proxy.newProxyInstance(
            getClass().getClassLoader(),
            new Class<?>[] {Logger.class},
            (logger, method, arguments) -> call(name, method.getName(), arguments));
    }

    private static Object call(String logger, String method, Object[] arguments) {
        if (method.endsWith("Enabled")) {
            return LEVELS.indexOf(method.substring("is".length(), method.indexOf("Enabled")).toLowerCase()) >= LOWEST;
        }
        if (!LEVELS.contains(method)) {
            return logger;
        }
        if (LEVELS.indexOf(method) >= LOWEST) {
            // A marker may precede the format.
            int format = arguments[0] instanceof org.slf4j.Marker ? 1 : 0;
            Object[] values = Arrays.copyOfRange(arguments, format + 1, arguments.length);
            values = values.length == 1 && values[0] instanceof Object[] array ? array : values;
            FormattingTuple line = MessageFormatter.arrayFormat((String) arguments[format], values);
            System.err.println(method + " " + logger + ": " + line.getMessage());
            if (line.getThrowable() != null) {
                line.getThrowable().printStackTrace();
            }
        }
        return null;
    }
}
