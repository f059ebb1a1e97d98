model: configurator
