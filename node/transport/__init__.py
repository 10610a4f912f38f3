"""The link to a broker: addresses, TLS, MQTT, and finding out what is wrong."""
